package sqlite

import (
	"context"
	"fmt"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/triggers"
)

// CaptureSQL returns the statements that Capture runs for a table with no triggers.
func (d *DB) CaptureSQL(t *dbadapter.Table) []string {
	var statements []string
	for _, trigger := range triggers.SQLite(t) {
		statements = append(statements, trigger.SQL)
	}
	return statements
}

// Capture implements dbadapter.Database.
func (d *DB) Capture(_ context.Context, t *dbadapter.Table) (intact bool, err error) {
	if t.Number == 0 || len(t.Key) == 0 {
		return false, fmt.Errorf("capture %q: it was given no number or no key", t.Name)
	}
	var wanted []object
	for _, trigger := range triggers.SQLite(t) {
		wanted = append(wanted, object{"trigger", trigger.Name, foldName(t.Name), trigger.SQL})
	}
	err = d.readSchema(func() error {
		present := slices.DeleteFunc(d.catalog.on(t.Name, "trigger"), func(o object) bool { return o.number() == 0 })
		intact = len(present) == len(wanted) &&
			!slices.ContainsFunc(wanted, func(o object) bool { return !slices.Contains(present, o) })
		return nil
	})
	if err == nil && !intact {
		err = d.changeSchema(func() error { return d.replaceTriggers(t, wanted) })
	}
	if err != nil {
		return false, fmt.Errorf("capture %q: %w", t.Name, err)
	}
	d.captured[t.Number] = t
	return intact, nil
}

func (d *DB) replaceTriggers(t *dbadapter.Table, wanted []object) error {
	// SQLite accepts a trigger that names a missing column or table, and then
	// fails every write of the application.
	if err := d.checkColumns(d.writer, t, t.Key); err != nil {
		return err
	}
	if d.catalog.definition("_rowcast_changes") == "" {
		return errReplaced
	}
	table := foldName(t.Name)
	if err := d.dropTriggers(func(o object) bool { return o.table == table || o.number() == t.Number }); err != nil {
		return err
	}
	for _, o := range wanted {
		if err := d.writer.Once(o.sql); err != nil {
			return err
		}
		d.catalog.add(o)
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
