package sqlite

import (
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/dbadapter/sqlite/internal/sqlitec"
)

// A program that was built without go-sqlite3's tags lacks FTS5 and the math
// functions. It must not write a table that needs them: a full-text index would
// fall behind its table, and no later build could tell. Such a table is described
// as unfit, so the user hears of it at the start and not when a row arrives.

// markTablesThatNeedTags makes unfit each table that only a build with the tags can write.
func (d *DB) markTablesThatNeedTags(tables []*dbadapter.Table) error {
	if sqlitec.BuiltWithTags() || len(tables) == 0 {
		return nil
	}
	// The trial needs a connection of its own, since the writer has TEMP triggers of the same names.
	c, err := sqlitec.Open(d.file.path, sqlitec.ReadOnly, lockPatience)
	if err != nil {
		return err
	}
	defer c.Close()
	if err := resetTempSchema(c); err != nil {
		return err
	}
	for _, t := range tables {
		if t.Unfit != "" {
			continue
		}
		err := d.tryWrites(c, t.Name)
		if sqlitec.NeedsTags(err) {
			t.Unfit = unfitWithoutTags(err)
		} else if concernsDatabase(err) {
			return err
		}
	}
	return nil
}

// unfitWithoutTags is the Table.Unfit for an error that already names the tags.
func unfitWithoutTags(err error) string { return "rowcast cannot write it: " + err.Error() }

// tryWrites compiles the writes to a table, first alone and then with each trigger
// that an arriving row would fire. It stops at the first that needs the tags.
func (d *DB) tryWrites(c *sqlitec.Conn, table string) error {
	if err := checkWrites(c, table); err != nil {
		return err
	}
	copies := d.triggersFiredBy(table)
	defer func() {
		for _, o := range copies {
			_ = dropCopy(c, o) // A copy that stays can at worst make another table look unfit.
		}
	}()
	for _, o := range copies {
		err := d.installCopy(c, o)
		if sqlitec.Has(err, sqlitec.Generic) && !sqlitec.NeedsTags(err) {
			// No build could run this trigger, and its error would hide those of the others.
			err = dropCopy(c, o)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// triggersFiredBy returns the TEMP triggers that a row arriving in a table would
// fire, directly or through local tables and views, once the table is captured.
func (d *DB) triggersFiredBy(table string) (copies []object) {
	table = foldName(table)
	captured := func(name string) bool { return foldName(name) == table || d.isCaptured(name) }
	written := []string{table}
	for i := 0; i < len(written); i++ {
		for _, o := range d.catalog.on(written[i], "trigger") {
			if isOurs(o.name) {
				continue
			}
			o.sql = localPart(o.sql, func(target string) bool {
				fires := d.firesAmong(captured, o, target)
				if fires && !slices.Contains(written, foldName(target)) {
					written = append(written, foldName(target))
				}
				return fires
			})
			if o.sql != "" {
				copies = append(copies, o)
			}
		}
	}
	d.sortViewsFirst(copies)
	return copies
}
