package triggers

import (
	"testing"

	"github.com/rowcast/rowcast/dbadapter"
)

// Installed triggers are checked by their text, so a change here makes every
// node compare its tables afresh after an upgrade.
func TestSQLiteTextIsStable(t *testing.T) {
	table := &dbadapter.Table{Name: `a"b`, Number: 7, Key: []int{1}, Columns: []dbadapter.Column{{Name: "v"}, {Name: "id"}}}
	want := []string{
		`CREATE TRIGGER _rowcast_7_insert AFTER INSERT ON "a""b" BEGIN
  INSERT INTO _rowcast_changes (tbl, day, k1) VALUES (7, -julianday(), new."id");
END`,
		`CREATE TRIGGER _rowcast_7_update AFTER UPDATE ON "a""b" BEGIN
  INSERT INTO _rowcast_changes (tbl, day, k1) SELECT 4294967303, julianday(), old."id"
    WHERE old."id" IS NOT new."id" COLLATE BINARY;
  INSERT INTO _rowcast_changes (tbl, day, k1) VALUES (7, julianday(), new."id");
END`,
		`CREATE TRIGGER _rowcast_7_delete AFTER DELETE ON "a""b" BEGIN
  INSERT INTO _rowcast_changes (tbl, day, k1) VALUES (4294967303, julianday(), old."id");
END`,
	}
	got := SQLite(table)
	for i := range want {
		if got[i].SQL != want[i] {
			t.Errorf("got\n%s\nwant\n%s", got[i].SQL, want[i])
		}
	}
}
