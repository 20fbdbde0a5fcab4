package e2e

import (
	"os"
	"strings"
	"testing"

	"github.com/rowcast/rowcast/internal/samples"
	"github.com/rowcast/rowcast/internal/testkit"
)

// postgresSampleSite is a site on a PostgreSQL database that has run some of the samples' scripts.
func postgresSampleSite(t *testing.T, name string, scripts ...string) *site {
	t.Helper()
	s := newSite(t, name, postgres)
	for _, script := range scripts {
		text, err := os.ReadFile(samples.Path(t, "samples/"+script))
		testkit.Check(t, err)
		psqlScript(t, s.DB, string(text))
	}
	return s
}

func TestPagilaReplicatesBothWaysAndToSQLite(t *testing.T) {
	t.Parallel()
	a := postgresSampleSite(t, "a", "pagila-schema.postgres.sql", "pagila-data.postgres.sql")
	b, c := postgresSampleSite(t, "b", "pagila-schema.postgres.sql"), newSite(t, "c", sqlite)
	startLine(a, b, c)
	wantRows(t, c, "SELECT (SELECT count(*) FROM payment), (SELECT count(*) FROM rental), (SELECT count(*) FROM film)", "16049|16044|1000")

	a.exec(`UPDATE film SET rating = 'NC-17', special_features = '{"A, b"}', title = 'ZEBRA' WHERE film_id = 1;
		UPDATE payment SET payment_date = payment_date + '1 month' WHERE payment_id = (SELECT min(payment_id) FROM payment_p2022_02)`)
	// The language's new key cascades to every film, which would otherwise conflict with that write.
	settle(a, b)
	b.exec(`INSERT INTO actor(first_name, last_name) VALUES ('NEW', 'ACTOR');
		INSERT INTO payment_p2022_03(customer_id, staff_id, rental_id, amount, payment_date) VALUES (1, 1, 1, 1.25, '2022-03-05 00:00+00');
		UPDATE language SET language_id = 60 WHERE language_id = 1`)
	settle(a, b)
	c.exec("UPDATE film SET length = 999 WHERE film_id = 2; DELETE FROM payment WHERE payment_id = 16051")
	settle(c)

	wantRows(t, b, "SELECT rating, fulltext @@ 'zebra' FROM film WHERE film_id = 1", "NC-17|1")
	wantRows(t, a, "SELECT length, language_id FROM film WHERE film_id = 2", "999|60")
	wantRows(t, a, "SELECT actor_id FROM actor WHERE first_name = 'NEW'", "201")
	wantRows(t, a, "SELECT count(*) FILTER (WHERE payment_id = 16051), count(*) FROM payment", "0|16049")
	for _, table := range a.status().Tables {
		wantSameAnswer(t, "SELECT count(*), sum(hashtext(r::text)) FROM "+table.Name+" r", a, b)
	}
	c.cli("verify")
}

func TestTheTwoChinooksMeetBySnakeCase(t *testing.T) {
	t.Parallel()
	a, b := sampleSite(t, "a", "chinook.db"), postgresSampleSite(t, "b", "chinook.postgres.sql")
	a.Config = "names: snake_case"
	startLine(a, b)
	// The samples differ in one customer and his invoices: "Edinburgh" with a space after it, and without.
	conflicts := b.conflicts().Conflicts
	testkit.Check(t, unless(len(conflicts) == 8, "%d rows differ, want 8", len(conflicts)))
	for _, c := range conflicts {
		differ := strings.Join(c.Differ, ",")
		testkit.Check(t, unless(differ == "city" || differ == "billing_city", "%s (%s) differs in %q", c.Table, c.Loser.Key, differ))
		wantText(t, c.Loser.Row.String(), "customer_id=54", `city="Edinburgh`)
	}
	a.exec("UPDATE InvoiceLine SET UnitPrice = 2.5 WHERE InvoiceLineId = 1")
	b.exec("UPDATE invoice SET billing_city = 'Ulm' WHERE invoice_id = 1")
	settle(a, b)
	wantRows(t, b, "SELECT unit_price::text FROM invoice_line WHERE invoice_line_id = 1", "2.50")
	wantRows(t, a, "SELECT BillingCity, InvoiceDate || '' FROM Invoice WHERE InvoiceId = 1", "Ulm|2021-01-01 00:00:00")
	a.cli("verify")
}
