package postgres

import (
	"math"
	"testing"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/internal/testkit"
)

// Write would hide a COPY that fails, by inserting the rows in another way.
func TestCopyInBothFormats(t *testing.T) {
	const columns = "id int8 PRIMARY KEY, a int2, b int4, c bool, d float4, e float8, f bytea, g text, h varchar(3), i char(2), j name, k mood, l short"
	f := newFixture(t, "CREATE TYPE mood AS ENUM ('sad', 'glad'); CREATE DOMAIN short AS varchar(2);"+
		"CREATE TABLE raw ("+columns+"); CREATE TABLE spelled ("+columns+", m uuid)")
	rows := []dbadapter.Row{
		row(math.MinInt64, -32768, 1<<31-1, 1, 0.5, 1e-300, nil, "tab\t \\N \\.\n\r é", "ééé", "a ", "n", "glad", "ok"),
		row(0, nil, nil, nil, nil, nil, nil, "", nil, nil, nil, nil, nil),
		row(1, 0, 0, 0, 0.0, 0.0).Append(dbadapter.BlobValue([]byte{0, '\\', 0xff})).Append(dbadapter.Value{}),
	}
	rows[2] = append(rows[2], row("", "  ", "", "sad", "")...)
	for name, binary := range map[string]bool{"raw": true, "spelled": false} {
		table := f.tables[name]
		var batch []item
		var want []dbadapter.Row
		for i, r := range rows {
			if !binary {
				r = append(r[:len(r):len(r)], row("a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11")...)
			}
			batch, want = append(batch, item{i, r}), append(want, r)
		}
		x := testkit.Must(f.db.Begin(t.Context(), dbadapter.Lazy)).(*tx)
		w := testkit.Must(x.enter(table)).writer(sequenceOf(len(table.Columns)))
		f.equal(w.binary, binary)
		f.ok(x.copy(w, batch))
		f.ok(x.Commit())
		f.equal(f.scan(table, 10), want)
	}
}
