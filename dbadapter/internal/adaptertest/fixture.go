package adaptertest

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/rowcast/rowcast/dbadapter"
)

// fixture is an installed database, with helpers that fail the test on any error.
type fixture struct {
	*testing.T
	Subject
	db       dbadapter.Database
	captured []*dbadapter.Table
	undo     []func() // ends the open Snapshot and Tx, should a test stop early
}

func newFixture(t *testing.T, s Subject) *fixture {
	f := &fixture{T: t, Subject: s, db: s.Open()}
	t.Cleanup(f.close)
	if tables := f.describe(); len(tables) != 0 {
		t.Fatalf("an empty database describes %d tables", len(tables))
	}
	f.ok(f.db.Install(t.Context()))
	return f
}

func (f *fixture) ok(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f *fixture) close() {
	for _, undo := range f.undo {
		undo()
	}
	f.undo = nil
	if err := f.db.Close(); err != nil {
		f.Errorf("Close: %v", err)
	}
}

// restart opens the database again, and expects capture to have survived.
func (f *fixture) restart() {
	f.Helper()
	f.close()
	f.db = f.Open()
	f.ok(f.db.Install(f.Context()))
	f.describe()
	for _, t := range f.captured {
		if !f.capture(t) {
			f.Errorf("capture of %s is not intact after a restart", t.Name)
		}
	}
}

func (f *fixture) describe() []*dbadapter.Table {
	f.Helper()
	tables, err := f.db.Describe(f.Context())
	f.ok(err)
	return tables
}

func (f *fixture) described(name string) *dbadapter.Table {
	f.Helper()
	for _, t := range f.describe() {
		if t.Name == name {
			return t
		}
	}
	f.Fatalf("Describe lacks the table %s", name)
	return nil
}

// design describes a table whose columns are "name class" or "name class!", for
// NOT NULL, and whose first keyed columns are the primary key.
func (f *fixture) design(name string, keyed int, columns ...string) *dbadapter.Table {
	t := &dbadapter.Table{Name: name, Engine: f.db.Engine()}
	for i, spec := range columns {
		spec, notNull := strings.CutSuffix(spec, "!")
		space := strings.LastIndexByte(spec, ' ')
		c := dbadapter.Column{Name: spec[:space], Class: dbadapter.Class(spec[space+1:]), NotNull: notNull || i < keyed}
		c.Type = typeNames[c.Class][t.Engine]
		if t.Engine == dbadapter.Postgres && (c.Class == dbadapter.ClassInteger || c.Class == dbadapter.ClassFloat) {
			c.Size = 8
		}
		t.Columns = append(t.Columns, c)
		if i < keyed {
			t.PrimaryKey = append(t.PrimaryKey, i)
		}
	}
	return t
}

var typeNames = map[dbadapter.Class]map[dbadapter.Engine]string{
	dbadapter.ClassInteger: {dbadapter.SQLite: "INTEGER", dbadapter.Postgres: "bigint"},
	dbadapter.ClassFloat:   {dbadapter.SQLite: "REAL", dbadapter.Postgres: "double precision"},
	dbadapter.ClassText:    {dbadapter.SQLite: "TEXT", dbadapter.Postgres: "text"},
	dbadapter.ClassBlob:    {dbadapter.SQLite: "BLOB", dbadapter.Postgres: "bytea"},
}

func unique(t *dbadapter.Table, columns ...int) *dbadapter.Table {
	name := fmt.Sprintf("%s_unique%d", t.Name, len(t.Indexes))
	t.Indexes = append(t.Indexes, dbadapter.Index{Name: name, Columns: columns, Unique: true})
	return t
}

// create makes a table and returns the database's own description, with a Key.
func (f *fixture) create(design *dbadapter.Table) *dbadapter.Table {
	f.Helper()
	_, err := f.db.Create(f.Context(), []*dbadapter.Table{design})
	f.ok(err)
	t := f.described(design.Name)
	f.ok(t.ChooseKey(nil))
	return t
}

// replicate creates a table and captures it.
func (f *fixture) replicate(design *dbadapter.Table) *dbadapter.Table {
	f.Helper()
	t := f.create(design)
	f.captured = append(f.captured, t)
	t.Number = uint32(len(f.captured))
	f.capture(t)
	return t
}

func (f *fixture) plain(name string) *dbadapter.Table {
	return f.design(name, 1, "id integer", "v text")
}

func (f *fixture) capture(t *dbadapter.Table) (intact bool) {
	f.Helper()
	intact, err := f.db.Capture(f.Context(), t)
	f.ok(err)
	return intact
}

func (f *fixture) app(writes ...Write) {
	f.Helper()
	f.ok(f.App.Transact(Commit, writes...))
}

func (f *fixture) snapshot() dbadapter.Snapshot {
	f.Helper()
	s, err := f.db.Snapshot(f.Context())
	f.ok(err)
	f.undo = append(f.undo, s.Close)
	return s
}

func (f *fixture) begin(d dbadapter.Durability) dbadapter.Tx {
	f.Helper()
	tx, err := f.db.Begin(f.Context(), d)
	f.ok(err)
	f.undo = append(f.undo, tx.Rollback)
	return tx
}

// write commits an Edit.
func (f *fixture) write(t *dbadapter.Table, e dbadapter.Edit) []dbadapter.Refusal {
	f.Helper()
	tx := f.begin(dbadapter.Lazy)
	refusals, err := tx.Write(t, e)
	f.ok(err)
	f.ok(tx.Commit())
	slices.SortFunc(refusals, func(a, b dbadapter.Refusal) int { return a.Row - b.Row })
	return refusals
}

// store commits an Edit of which nothing may be refused.
func (f *fixture) store(t *dbadapter.Table, e dbadapter.Edit) {
	f.Helper()
	if refusals := f.write(t, e); len(refusals) != 0 {
		f.Fatalf("refused: %+v", refusals)
	}
}

// log reads the whole log after a mark, in a snapshot of its own.
func (f *fixture) log(after dbadapter.Mark) dbadapter.Log {
	f.Helper()
	s := f.snapshot()
	defer s.Close()
	return f.logIn(s, after)
}

func (f *fixture) logIn(r dbadapter.Reader, after dbadapter.Mark) dbadapter.Log {
	f.Helper()
	log, err := r.Changes(after, 10_000)
	f.ok(err)
	if log.More || len(log.Rescan) != 0 {
		f.Fatalf("a short log of known keys has More %v and Rescan %v", log.More, log.Rescan)
	}
	return log
}

func (f *fixture) forget(upTo dbadapter.Mark) {
	f.Helper()
	tx := f.begin(dbadapter.Lazy)
	f.ok(tx.Forget(upTo))
	f.ok(tx.Commit())
}

// wantChanges expects a log to name these keys of t and nothing else.
func (f *fixture) wantChanges(log dbadapter.Log, t *dbadapter.Table, want ...dbadapter.Key) {
	f.Helper()
	var got []dbadapter.Key
	for _, c := range log.Changes {
		if c.Table != t.Number {
			f.Errorf("a change to table %d is logged; want only table %d", c.Table, t.Number)
		}
		got = append(got, c.Key)
	}
	slices.Sort(got)
	wantSame(f, "logged keys", slices.Compact(got), want)
}

// wantRows judges by what the application reads.
func (f *fixture) wantRows(t *dbadapter.Table, want ...dbadapter.Row) {
	f.Helper()
	got, err := f.App.Rows(t)
	f.ok(err)
	wantSame(f, "rows of "+t.Name, got, want)
}

// wantFetch expects the rows under keys; nil stands for none.
func (f *fixture) wantFetch(r dbadapter.Reader, t *dbadapter.Table, keys []dbadapter.Key, want ...dbadapter.Row) {
	f.Helper()
	got := make([]dbadapter.Row, len(keys))
	f.ok(r.Fetch(t, keys, func(i int, row dbadapter.Row) bool {
		got[i] = append(got[i], row...)
		return true
	}))
	for i := range keys {
		if !slices.Equal(got[i], want[i]) {
			f.Errorf("Fetch %s = %.200s, want %.200s", show(keys[i]), show(got[i]), show(want[i]))
		}
	}
}

func (f *fixture) count(r dbadapter.Reader, t *dbadapter.Table, what dbadapter.Tally) int64 {
	f.Helper()
	n, err := r.Count(t, what)
	f.ok(err)
	return n
}

type encoded interface{ dbadapter.Row | dbadapter.Key }

// wantSame compares in any order.
func wantSame[E encoded](f *fixture, what string, got, want []E) {
	f.Helper()
	sorted := func(items []E) (shown []string) {
		for _, item := range items {
			shown = append(shown, show(item))
		}
		slices.Sort(shown)
		return shown
	}
	if got, want := sorted(got), sorted(want); !slices.Equal(got, want) {
		f.Errorf("%s:\n got %.200s\nwant %.200s", what, got, want)
	}
}

func show[E encoded](item E) string {
	var cells []string
	for _, v := range dbadapter.Row(item).Values(nil) {
		cells = append(cells, fmt.Sprintf("%T:%#[1]v", ToDriver(v)))
	}
	return "(" + strings.Join(cells, ", ") + ")"
}

func values(cells ...any) (vs []dbadapter.Value) {
	for _, cell := range cells {
		vs = append(vs, FromDriver(cell))
	}
	return vs
}

func row(cells ...any) dbadapter.Row { return dbadapter.NewRow(values(cells...)...) }
func key(cells ...any) dbadapter.Key { return dbadapter.Key(row(cells...)) }

func ids(numbers ...int) (keys []dbadapter.Key) {
	for _, n := range numbers {
		keys = append(keys, key(n))
	}
	return keys
}

func insert(t *dbadapter.Table, cells ...any) Write { return Write{Table: t, Row: values(cells...)} }
func remove(t *dbadapter.Table, key ...any) Write   { return Write{Table: t, Key: values(key...)} }

func update(t *dbadapter.Table, id int, cells ...any) Write {
	return Write{Table: t, Key: values(id), Row: values(cells...)}
}

// put is an Edit of whole rows.
func put(t *dbadapter.Table, rows ...dbadapter.Row) dbadapter.Edit {
	var all []int
	for i := range t.Columns {
		all = append(all, i)
	}
	return putColumns(t, all, rows...)
}

func putColumns(t *dbadapter.Table, columns []int, rows ...dbadapter.Row) dbadapter.Edit {
	e := dbadapter.Edit{Columns: columns, Rows: rows}
	for _, r := range rows {
		var key []dbadapter.Value
		for _, c := range t.Key {
			key = append(key, r.Values(nil)[slices.Index(columns, c)])
		}
		e.Keys = append(e.Keys, t.KeyOf(key))
	}
	return e
}
