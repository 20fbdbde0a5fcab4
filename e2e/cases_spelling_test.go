package e2e

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
)

func TestCase15_AFractionInAKey(t *testing.T) {
	t.Parallel()
	a := newSite(t, "a", postgres, "CREATE TABLE e(at timestamptz PRIMARY KEY, v text)")
	b := newSite(t, "b", sqlite, "CREATE TABLE e(at TIMESTAMP PRIMARY KEY, v TEXT)")
	startLine(a, b)
	a.exec("INSERT INTO e VALUES ('2031-01-02 03:04:05.120000+00', 'doomed'), ('2031-01-02 03:04:05.120001+00', 'kept')")
	awaitRows(t, b, "SELECT v FROM e ORDER BY v", "doomed", "kept")
	b.exec("DELETE FROM e WHERE v = 'doomed'")
	settle(b)
	wantRowsOnAll([]*site{a, b}, "SELECT * FROM e", "2031-01-02 03:04:05.120001|kept")
}

func TestCase16_SpellingsOfOneValue(t *testing.T) {
	t.Parallel()
	const uuid = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"
	schema := map[lab.Engine]string{
		sqlite:   "CREATE TABLE s(id INTEGER PRIMARY KEY, at DATETIME, ok BOOLEAN, u UUID)",
		postgres: "CREATE TABLE s(id integer PRIMARY KEY, at timestamptz, ok boolean, u uuid)",
	}
	a, b := newSite(t, "a", sqlite, schema[sqlite]), newSite(t, "b", postgres, schema[postgres])
	// The database's own defaults reach rowcast's sessions too.
	b.exec(fmt.Sprintf("ALTER DATABASE %s SET TimeZone = 'Asia/Kolkata'; ALTER DATABASE %[1]s SET DateStyle = 'German, DMY'", b.rows("SELECT current_database()::text")[0]))
	startLine(a, b)
	a.exec(`INSERT INTO s VALUES
		(1, '2031-01-02T03:04:05Z', 1, upper('` + uuid + `')),
		(2, '2031-01-02 03:04:05', 'true', replace('` + uuid + `', '-', '')),
		(3, '2031-01-02 05:04:05+02:00', 't', x'a0eebc999c0b4ef8bb6d6bb9bd380a11'),
		(4, strftime('%s', '2031-01-02 03:04:05') + 0, 1, '` + uuid + `')`)
	b.exec(`BEGIN; SET LOCAL TimeZone = 'America/Lima'; SET LOCAL DateStyle = 'SQL, DMY';
		INSERT INTO s VALUES (5, '01/01/2031 22:04:05', 'yes', upper('` + uuid + `')::uuid); COMMIT`)
	settle(a)
	wantRows(t, b, "SELECT count(*) FROM s WHERE at = '2031-01-02T03:04:05Z' AND ok AND u = '"+uuid+"'", "5")
	wantRows(t, a, "SELECT at || '', ok, u FROM s WHERE id = 5", "2031-01-02 03:04:05|1|"+uuid)
	a.cli("verify")
	a.cli("verify")
	wantRows(t, a, "SELECT at || '', ok, typeof(u) FROM s WHERE id = 3", "2031-01-02 05:04:05+02:00|t|blob")

	a.exec("INSERT INTO s(id, at) VALUES (6, '01/02/2031'), (7, 20310102), (8, NULL)")
	settle(a)
	wantRows(t, b, "SELECT id FROM s WHERE id > 5", "8")
	parked := b.conflicts().Parked
	if len(parked) != 2 {
		t.Fatalf("parked: %+v, want the two ambiguous dates", parked)
	}
	wantText(t, parked[0].Reason, "column at")
}

func TestReadFindsARowWhoseKeyWasRespelled(t *testing.T) {
	t.Parallel()
	const upper, lower = "A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11", "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"
	a := newSite(t, "a", sqlite, "CREATE TABLE u(id TEXT PRIMARY KEY, v TEXT)")
	b := newSite(t, "b", postgres, "CREATE TABLE u(id uuid PRIMARY KEY, v text)")
	startLine(a, b)
	a.exec("INSERT INTO u VALUES ($1, 'found')", upper)
	settle(a)
	for _, path := range []string{upper, lower, lower + "?mode=urgent", lower + "?mode=strong"} {
		wantText(t, wantCode(t, b, "/v1/tables/u/rows/"+path, http.StatusOK), "found")
	}
}
