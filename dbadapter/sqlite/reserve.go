package sqlite

import (
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
)

// reserve keeps SQLite from generating the ids of keys whose rows are not in the table.
// That is possible only with AUTOINCREMENT: otherwise the next id follows the table's greatest.
func (tx *tx) reserve(t *dbadapter.Table, keys []dbadapter.Key) error {
	position := slices.IndexFunc(t.Key, func(c int) bool { return t.Columns[c].Serial })
	if !t.Autoincrement || position < 0 {
		return nil
	}
	var greatest int64
	for _, key := range keys {
		if values := key.Values(nil); position < len(values) && values[position].Kind == dbadapter.Int {
			greatest = max(greatest, values[position].Int)
		}
	}
	if greatest == 0 {
		return nil
	}
	name, id := dbadapter.TextValue(t.Name), dbadapter.IntValue(greatest)
	if err := tx.conn.Exec(`UPDATE sqlite_sequence SET seq = ?2 WHERE name = ?1 AND seq < ?2`, name, id); err != nil {
		return err
	}
	return tx.conn.Exec(`INSERT INTO sqlite_sequence SELECT ?1, ?2 WHERE NOT EXISTS (SELECT 1 FROM sqlite_sequence WHERE name = ?1)`, name, id)
}
