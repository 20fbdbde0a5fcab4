package sqlite

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/internal/capturelog"
	"github.com/rowcast/rowcast/triggers"
)

// CaptureSQL returns the statements that Capture runs for a table with no triggers.
func (d *DB) CaptureSQL(t *dbadapter.Table) []string {
	var wanted []triggers.SQLiteTrigger
	err := d.readSchema(func() (err error) {
		wanted, err = d.wantedTriggers(t)
		return err
	})
	if err != nil {
		return []string{"-- " + strconv.Quote(inTable("read the indexes of", t, err).Error())}
	}
	var statements []string
	for _, trigger := range wanted {
		statements = append(statements, trigger.SQL)
	}
	return statements
}

// Capture implements dbadapter.Database.
func (d *DB) Capture(_ context.Context, t *dbadapter.Table) (intact bool, err error) {
	if t.Number == 0 || len(t.Key) == 0 {
		return false, fmt.Errorf("capture %q: it was given no number or no key", t.Name)
	}
	var current bool
	err = d.readSchema(func() error {
		wanted, err := d.wantedTriggers(t)
		intact, current = d.logsEveryWrite(t), d.hasExactly(t, wanted) && len(d.firingFirst(t)) == 0
		return err
	})
	if err == nil && !current {
		err = d.changeSchema(func() error {
			// The application may have changed the schema before the lock was taken.
			intact = intact && d.logsEveryWrite(t)
			return d.replaceTriggers(t)
		})
	}
	if err != nil {
		return false, fmt.Errorf("capture %q: %w", t.Name, err)
	}
	d.captured[t.Number] = t
	return intact, nil
}

// wantedTriggers returns the triggers that suit the table as it is now.
func (d *DB) wantedTriggers(t *dbadapter.Table) ([]triggers.SQLiteTrigger, error) {
	// SQLite accepts a trigger that names a missing column or table, and then
	// fails every write of the application.
	if err := d.checkColumns(d.writer, t, t.Key); err != nil {
		return nil, err
	}
	indexes, err := d.readUniqueIndexes(t)
	if err != nil {
		return nil, err
	}
	wanted := triggers.SQLite(t)
	if keyCanBeDropped(t, indexes) {
		wanted = triggers.SQLiteDroppable(t)
	}
	hasSecondIndex := slices.ContainsFunc(indexes, func(x uniqueIndex) bool { return !x.HiddenRowid && !x.impliesKey(t) })
	for i, x := range indexes {
		if x.impliesKey(t) {
			continue
		}
		err := d.writer.Check("SELECT " + x.FromHolder(t, "1"))
		if concernsDatabase(err) {
			return nil, err
		}
		if err != nil {
			d.options.Logger.Warn("rowcast cannot log the rows that REPLACE displaces through an index; delete such rows outright",
				"table", t.Name, "index", x.name, "error", err)
			continue
		}
		onInsert, onUpdate := triggers.SQLiteReplace(t, x.SQLiteUnique, i+1)
		wanted = append(wanted, onUpdate)
		// Inserts almost never give a hidden rowid, so a table whose only unique
		// index is its key does not pay for that with a second trigger on each.
		if !x.HiddenRowid || hasSecondIndex {
			wanted = append(wanted, onInsert)
		}
	}
	return wanted, nil
}

// installed returns rowcast's triggers on a table.
func (d *DB) installed(t *dbadapter.Table) []object {
	return slices.DeleteFunc(d.catalog.on(t.Name, "trigger"), func(o object) bool { return o.number() == 0 })
}

func (d *DB) hasExactly(t *dbadapter.Table, wanted []triggers.SQLiteTrigger) bool {
	present := d.installed(t)
	return len(present) == len(wanted) && !slices.ContainsFunc(wanted, func(w triggers.SQLiteTrigger) bool {
		return !slices.ContainsFunc(present, func(o object) bool { return o.sql == w.SQL })
	})
}

// logsEveryWrite reports whether the table has its insert, update and delete
// triggers, in either form, with nothing that can keep them from firing.
func (d *DB) logsEveryWrite(t *dbadapter.Table) bool {
	present, droppable := d.installed(t), triggers.SQLiteDroppable(t)
	for i, plain := range triggers.SQLite(t) {
		found := slices.ContainsFunc(present, func(o object) bool {
			return o.sql == plain.SQL || o.sql == firstReleaseSQL(t, plain) || o.name == plain.Name && sameButForAliases(o.sql, droppable[i].SQL)
		})
		if !found {
			return false
		}
	}
	return !slices.ContainsFunc(d.firingFirst(t), stopsLaterTriggers)
}

// firstReleaseSQL is a trigger as the first release wrote it, without the mark on deletes.
func firstReleaseSQL(t *dbadapter.Table, trigger triggers.SQLiteTrigger) string {
	return strings.ReplaceAll(trigger.SQL, fmt.Sprintf("%d, julianday()", int64(t.Number)+capturelog.DeleteTag), fmt.Sprintf("%d, julianday()", t.Number))
}

// sameButForAliases ignores the names after NULL AS, which RENAME COLUMN leaves as they were.
func sameButForAliases(a, b string) bool {
	left, right := tokenize(a), tokenize(b)
	if len(left) != len(right) {
		return false
	}
	for i := range left {
		alias := i >= 2 && left[i-2].is("NULL") && left[i-1].is("AS")
		if !alias && left[i].text != right[i].text {
			return false
		}
	}
	return true
}

// firingFirst returns the application's AFTER triggers that fire before one of
// rowcast's. SQLite fires the newest first, and one that stops can keep the
// write and skip the older triggers. So Capture keeps rowcast's the newest.
func (d *DB) firingFirst(t *dbadapter.Table) []object {
	all := d.catalog.on(t.Name, "trigger")
	oldest := slices.IndexFunc(all, func(o object) bool { return o.number() != 0 })
	if oldest < 0 {
		return nil
	}
	return slices.DeleteFunc(all[oldest:], func(o object) bool { return o.number() != 0 || !firesAfter(o) })
}

func firesAfter(trigger object) bool {
	tokens := tokenize(trigger.sql)
	return has(tokens, "AFTER", "INSERT") || has(tokens, "AFTER", "UPDATE") || has(tokens, "AFTER", "DELETE")
}

func stopsLaterTriggers(trigger object) bool {
	tokens := tokenize(trigger.sql)
	return has(tokens, "RAISE", "(", "IGNORE") || has(tokens, "RAISE", "(", "FAIL") || has(tokens, "OR", "FAIL")
}

func (d *DB) replaceTriggers(t *dbadapter.Table) error {
	wanted, err := d.wantedTriggers(t)
	if err != nil {
		return err
	}
	if d.catalog.definition("_rowcast_changes") == "" {
		return errReplaced
	}
	table := foldName(t.Name)
	if err := d.dropTriggers(func(o object) bool { return o.table == table || o.number() == t.Number }); err != nil {
		return err
	}
	for _, trigger := range wanted {
		if err := d.writer.Once(trigger.SQL); err != nil {
			return err
		}
		d.catalog.add(object{"trigger", trigger.Name, table, trigger.SQL})
	}
	return nil
}

// dropTriggers drops the capture triggers that match.
func (d *DB) dropTriggers(match func(object) bool) error {
	var doomed []object
	for _, o := range d.catalog.objects {
		if o.number() != 0 && match(o) {
			doomed = append(doomed, o)
		}
	}
	for _, o := range doomed {
		if err := d.writer.Once("DROP TRIGGER main." + quote(o.name)); err != nil {
			return err
		}
		d.catalog.remove(o)
		delete(d.captured, o.number())
	}
	return nil
}

// Release implements dbadapter.Database.
func (d *DB) Release(_ context.Context, number uint32) error {
	err := d.changeSchema(func() error {
		return d.dropTriggers(func(o object) bool { return o.number() == number })
	})
	if err != nil {
		return fmt.Errorf("release table number %d: %w", number, err)
	}
	delete(d.captured, number)
	return nil
}
