package config

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/rowcast/rowcast/internal/samples"
)

func TestReplicates(t *testing.T) {
	tables := []string{"Orders", "order/lines", "sales[eu]", "hr.people", "schema_migrations", "hr.SequelizeMeta"}
	for want, c := range map[string]Config{
		"Orders order/lines sales[eu] hr.people": {Tables: map[string]Table{"orders": {}, "schema_migrations": {}}},
		"Orders order/lines":                     {Include: []string{"ORDER*"}},
		"order/lines sales[eu] hr.people":        {Include: []string{"*", "orders"}, Exclude: []string{"public.orders"}},
		"Orders order/lines sales[eu]":           {Include: []string{"public.*"}},
		"sales[eu] schema_migrations":            {Include: []string{"sales[eu]", "Schema_Migrations"}},
		"Orders hr.people":                       {Groups: []Group{{Tables: []string{"orders"}}, {Tables: []string{"hr.*"}}}},
	} {
		var got []string
		for _, table := range tables {
			if c.Replicates(table) {
				got = append(got, table)
			}
		}
		if strings.Join(got, " ") != want {
			t.Errorf("got %q, want %s", got, want)
		}
	}
}

func TestServerGroups(t *testing.T) {
	peers := []string{"a:1"}
	for want, c := range map[string]Config{
		"[{default [] [a:1]}]":                    {Peers: peers},
		"[{default [t] [b:1 a:1]} {eu [] [c:1]}]": {Peers: peers, Groups: []Group{{"default", []string{"t"}, []string{"b:1"}}, {"eu", nil, []string{"c:1"}}}},
	} {
		if got := fmt.Sprint(c.ServerGroups()); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestSharedNames(t *testing.T) {
	c := Config{Names: NamesSnakeCase, Tables: map[string]Table{"Kunde": {As: "Customer", Columns: map[string]string{"PLZ": "PostCode"}}}}
	for local, want := range map[string]string{
		"InvoiceLine": "invoice_line", "invoice_line": "invoice_line", "Invoice_Line": "invoice_line", "Order Details": "order_details",
		"HTTPStatus": "http_status", "userID": "user_id", "UserIDs": "user_ids", "Line2Text": "line2_text", "ORDERS": "orders",
		"Sales.BigÜber": "sales.big_über", "KUNDE": "customer",
	} {
		if got := c.SharedTable(local); got != want {
			t.Errorf("SharedTable(%q) = %q, want %q", local, got, want)
		}
	}
	got := fmt.Sprintln(c.SharedColumn("kunde", "plz"), c.SharedColumn("kunde", "FirstName"), c.SharedColumn("other", "PLZ"),
		Config{}.SharedTable("InvoiceLine"), Config{}.SharedColumn("t", "FirstName"))
	if want := "postcode first_name plz invoiceline firstname\n"; got != want {
		t.Errorf("got %swant %s", got, want)
	}
}

// A SQLite file holds its CREATE TABLE statements as text, in which Chinook brackets each name.
func TestSnakeCase_JoinsTheTwoChinooks(t *testing.T) {
	names := func(sample, pattern string, shared func(string) string) map[string]bool {
		text, err := os.ReadFile(samples.Path(t, sample))
		if err != nil {
			t.Fatal(err)
		}
		found := map[string]bool{}
		for _, m := range regexp.MustCompile(pattern).FindAllSubmatch(text, -1) {
			found[shared(string(m[1]))] = true
		}
		return found
	}
	sqlite := names("samples/chinook.db", `(?:CREATE TABLE |\n    )\[(\w+)\]`, Config{Names: NamesSnakeCase}.SharedTable)
	postgres := names("samples/chinook.postgres.sql", `(?:CREATE TABLE |\n    )([a-z_]+)\s`, strings.Clone)
	if len(sqlite) < 40 || fmt.Sprint(sqlite) != fmt.Sprint(postgres) {
		t.Errorf("SQLite's names became\n%v, want\n%v", sqlite, postgres)
	}
}
