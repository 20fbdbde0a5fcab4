package sqlite

import (
	"context"
	"fmt"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
)

const idRemedy = "let the application choose ids that cannot collide, such as UUIDs or random integers, or insert on one node only"

// Hazards warns, with remedies, of what is particular to SQLite in a table or,
// if t is nil, in the database as a whole.
func (d *DB) Hazards(_ context.Context, t *dbadapter.Table) (hazards []string, err error) {
	if t == nil {
		err = d.readSchema(func() error {
			hazards = append(d.databaseHazards(), d.unknownTriggers()...)
			return nil
		})
		return hazards, err
	}
	if len(t.Key) > 0 && keyIndex(t) == nil {
		hazards = append(hazards, "no index covers its key, so each change reads the whole table; create a unique index on the key's columns")
	}
	for _, c := range t.Key {
		if column := t.Columns[c]; !column.NotNull {
			hazards = append(hazards, fmt.Sprintf("key column %q allows NULL, and rows with NULL there do not replicate; declare it NOT NULL", column.Name))
		}
	}
	err = d.readSchema(func() error {
		for _, o := range d.catalog.on(t.Name, "index") {
			// Those on whole columns and every row are in the description, for anyone to see.
			if has(tokenize(o.sql), "CREATE", "UNIQUE") && !slices.ContainsFunc(t.Indexes, func(x dbadapter.Index) bool { return x.Name == o.name }) {
				hazards = append(hazards, fmt.Sprintf("second unique index %s: if rows from two nodes clash in it, the earlier is deleted everywhere and kept in the conflict log; write such values on one node", o.name))
			}
		}
		hazards = append(hazards, d.triggersThatFireOnce(t)...)
		for _, o := range d.firingFirst(t) {
			if stopsLaterTriggers(o) {
				hazards = append(hazards, fmt.Sprintf("trigger %q is newer than rowcast's, and can keep a write yet stop it from being logged; start the sidecar, which puts its own first", o.name))
			}
		}
		return nil
	})
	return hazards, err
}

func (d *DB) databaseHazards() (hazards []string) {
	if name := networkFileSystem(d.file.path); name != "" {
		hazards = append(hazards, "the file is on "+name+", where SQLite's locks and WAL may not work; move it to a local disk")
	}
	if !d.wal && d.options.KeepJournalMode {
		hazards = append(hazards, "the database is not in WAL mode, so the application's commits wait while rowcast reads; allow WAL, or give the application a busy timeout")
	}
	if !d.wal && !d.options.KeepJournalMode && d.catalog.definition("_rowcast_changes") != "" {
		hazards = append(hazards, "the database has left WAL mode since rowcast was installed; if the application sets PRAGMA journal_mode, which fails while the sidecar runs, let it set WAL, or set keep_journal_mode")
	}
	return hazards
}
