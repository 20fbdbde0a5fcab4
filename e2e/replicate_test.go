package e2e

import (
	"fmt"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
)

const allOfT = "SELECT id, v FROM t ORDER BY id"

func TestWritesTravelBothWaysAndSurviveAKill(t *testing.T) {
	pairings(t, func(t *testing.T, a, b *site) {
		a.exec("INSERT INTO t VALUES (1, 'a'), (2, 'a'), (3, 'a')")
		b.exec("INSERT INTO t VALUES (4, 'b'), (5, 'b'), (6, 'b')")
		settle(a, b)
		a.exec("UPDATE t SET v = 'by a' WHERE id = 4; DELETE FROM t WHERE id = 5; UPDATE t SET id = 7 WHERE id = 6")
		b.exec("UPDATE t SET v = 'by b' WHERE id = 1; DELETE FROM t WHERE id = 2")
		settle(a, b)
		wantRows(t, a, allOfT, "1|by b", "3|a", "4|by a", "7|b")
		wantEqual(t, "t", a, b)
		wantLosers(t, a, "v")

		b.Kill()
		b.exec("UPDATE t SET v = 'early on b' WHERE id = 1; INSERT INTO t VALUES (8, 'b')")
		tick()
		a.exec("UPDATE t SET v = 'late on a' WHERE id = 1; UPDATE t SET v = 'early on a' WHERE id = 3; DELETE FROM t WHERE id = 4")
		tick()
		b.exec("UPDATE t SET v = 'late on b' WHERE id = 3")
		b.start()
		settle(a, b)
		for _, s := range []*site{a, b} {
			wantRows(t, s, allOfT, "1|late on a", "3|late on b", "7|b", "8|b")
			wantLosers(t, s, "v", "early on a", "early on b")
		}
	})
}

func TestChinookCrossesPostgres(t *testing.T) {
	t.Parallel()
	a, b, c := sampleSite(t, "a", "chinook.db"), newSite(t, "b", postgres), newSite(t, "c", sqlite)
	original := sampleSite(t, "original", "chinook.db")
	startLine(a, b, c)
	if rows := wantAllEqual(t, original, a, b, c); rows != 15607 {
		t.Errorf("%d rows, want 15607", rows)
	}

	a.exec("UPDATE Invoice SET Total = 12.34, InvoiceDate = '2031-01-02 03:04:05' WHERE InvoiceId = 1")
	c.exec("INSERT INTO Artist(Name) VALUES ('Björk'); DELETE FROM PlaylistTrack WHERE PlaylistId = 18")
	settle(a, b, c)
	wantRows(t, c, "SELECT Total, InvoiceDate || '' FROM Invoice WHERE InvoiceId = 1", "12.34|2031-01-02 03:04:05")
	wantRows(t, a, "SELECT Name FROM Artist WHERE ArtistId = 276", "Björk")
	wantRows(t, a, "SELECT count(*) FROM PlaylistTrack WHERE PlaylistId = 18", "0")
	wantAllEqual(t, a, b, c)
}

func TestSakilaCopiesTakeWritesOnBothSides(t *testing.T) {
	t.Parallel()
	a, b := sampleSite(t, "a", "sakila.db"), sampleSite(t, "b", "sakila.db")
	startLine(a, b)
	a.exec("UPDATE rental SET return_date = '2031-01-02 03:04:05' WHERE rental_id <= 200")
	b.exec("INSERT INTO actor VALUES (201, 'ADA', 'BYRON', '2000-01-01 00:00:00')")
	cut(a, b)
	a.exec("UPDATE actor SET first_name = 'EARLY' WHERE actor_id = 1; DELETE FROM payment WHERE payment_id <= 10")
	tick()
	b.exec("UPDATE actor SET first_name = 'LATE' WHERE actor_id = 1; UPDATE film SET rental_rate = rental_rate + 1")
	heal(a, b)
	settle(a, b)

	wantRows(t, a, "SELECT first_name FROM actor WHERE actor_id IN (1, 201) ORDER BY actor_id", "LATE", "ADA")
	wantRows(t, a, "SELECT last_update > '2001-01-01' FROM actor WHERE actor_id = 201", "1")
	wantRows(t, b, "SELECT count(*) FROM rental WHERE return_date LIKE '2031%'", "200")
	wantRows(t, b, "SELECT count(*) FROM payment WHERE payment_id <= 10", "0")
	wantAllEqual(t, a, b)
	wantLosers(t, b, "first_name", "EARLY")
}

// countWrites makes the application count its writes to t: in a table that replicates.
var countWrites = map[lab.Engine]string{
	sqlite: `CREATE TRIGGER counted AFTER INSERT ON t BEGIN UPDATE tally SET n = n + 1; END`,
	postgres: `CREATE FUNCTION counted() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN UPDATE tally SET n = n + 1; RETURN NULL; END';
		CREATE TRIGGER counted AFTER INSERT ON t FOR EACH ROW EXECUTE FUNCTION counted()`,
}

func TestNothingEchoesAndTriggersFireOnce(t *testing.T) {
	enginePairs(t, func(t *testing.T, first, second lab.Engine) {
		const tally = "CREATE TABLE tally(id INTEGER PRIMARY KEY, n INTEGER); INSERT INTO tally VALUES (1, 0)"
		a := newSite(t, "a", first, tableT, tally, countWrites[first])
		b := newSite(t, "b", second, tableT, tally, countWrites[second])
		startLine(a, b)
		a.fill(1, 3)
		settle(a, b)
		b.fill(4, 5)
		settle(a, b)
		wantRows(t, a, "SELECT n FROM tally", "5")
		wantRows(t, b, "SELECT n FROM tally", "5")

		// Noise does not compress, so an echo would double what crosses.
		const size = 200_000
		before := a.links[b].Bytes()
		a.exec("UPDATE t SET v = $1 WHERE id = 1", noise(size))
		settle(a, b)
		settle(a, b)
		if crossed := a.links[b].Bytes() - before; crossed < size*3/4 || crossed > size*5/4 {
			t.Errorf("%d bytes crossed for a value of %d", crossed, size)
		}
		wantEqual(t, "t", a, b)
		wantLosers(t, a, "v")
	})
}

func TestCatchingUpCostsWhatWasMissed(t *testing.T) {
	engines(t, func(t *testing.T, engine lab.Engine) {
		a, b := pair(t, engine, engine, tableT)
		proxy := a.links[b]
		a.fill(1, 20_000)
		settle(a, b)
		stored := proxy.Bytes()

		b.stop()
		a.exec("UPDATE t SET v = 'missed' WHERE id % 2000 = 0; DELETE FROM t WHERE id = 1")
		// After a restart, only the database knows what b has missed.
		a.restart()
		b.start()
		settle(a, b)
		wantRows(t, b, "SELECT count(*), min(id) FROM t WHERE v = 'missed' OR id = 1", "10|2000")
		if missed := proxy.Bytes() - stored; missed > stored/8 {
			t.Errorf("11 missed rows cost %d bytes, and all 20,000 cost %d", missed, stored)
		}
	})
}

func TestNodesStartInAnyOrder(t *testing.T) {
	t.Parallel()
	for _, order := range [][]int{{0, 1, 2}, {2, 1, 0}, {0, 2, 1}} {
		t.Run(fmt.Sprint(order), func(t *testing.T) {
			t.Parallel()
			sites := []*site{newSite(t, "a", sqlite, tableT), newSite(t, "b", sqlite), newSite(t, "c", sqlite)}
			sites[0].fill(1, 10)
			linkDirect(sites[1], sites[0], "")
			linkDirect(sites[2], sites[1], "")
			for _, i := range order {
				sites[i].start()
			}
			awaitRows(t, sites[2], "SELECT count(*) FROM t", "10")
			wantEqual(t, "t", sites...)
		})
	}
}
