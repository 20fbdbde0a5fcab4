package sqlite

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/internal/testkit"
)

// wantClass demands that err has the message, and the class or, if that is nil, none.
func wantClass(t *testing.T, err, class error, message string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), message) {
		t.Fatalf("got %v, want %q", err, message)
	}
	for _, other := range []error{dbadapter.ErrBusy, dbadapter.ErrUnavailable, dbadapter.ErrSchemaChanged} {
		if errors.Is(err, other) != (other == class) {
			t.Errorf("%v: want the class %v, and is %q: %v", err, class, other, errors.Is(err, other))
		}
	}
}

func (f *fixture) failedWrite(t *dbadapter.Table, e dbadapter.Edit) error {
	tx, err := f.db.Begin(f.Context(), dbadapter.Lazy)
	if err != nil {
		return err
	}
	defer tx.Rollback()
	_, err = tx.Write(t, e)
	return err
}

func TestErrorClasses(t *testing.T) {
	for _, test := range []struct {
		name    string
		cause   func(f *fixture)
		class   error
		message string
	}{
		{"lock", func(f *fixture) { f.exec("BEGIN IMMEDIATE") }, dbadapter.ErrBusy, "database is locked"},
		{"full", func(f *fixture) { testkit.Check(f, f.db.writer.Once("PRAGMA max_page_count = 1")) }, dbadapter.ErrUnavailable, "disk is full"},
		{"no ledger", func(f *fixture) { f.exec("DROP TABLE _rowcast_ledger") }, dbadapter.ErrUnavailable, "no such table"},
		{"old description", func(f *fixture) {
			f.exec("ALTER TABLE t DROP v")
			f.describe("t")
		}, dbadapter.ErrSchemaChanged, "no such column: v"},
		{"statement that does not compile", func(f *fixture) {
			f.exec(`CREATE INDEX x ON t (abs(v)); PRAGMA writable_schema = ON;
				UPDATE sqlite_master SET sql = replace(sql, 'abs', 'own'); PRAGMA schema_version = 100`)
			f.describe("t")
		}, nil, "own"},
	} {
		t.Run(test.name, func(t *testing.T) {
			f := newFixture(t, kv)
			table, _ := f.capture("t", 1)
			test.cause(f)
			wantClass(t, f.failedWrite(table, put(table, row(1, strings.Repeat("x", 100_000)))), test.class, test.message)
		})
	}
}

func TestTableThatCannotBeDescribedIsUnfit(t *testing.T) {
	f := newFixture(t, kv+`; CREATE VIEW broken AS SELECT * FROM missing; CREATE TABLE odd (id INTEGER PRIMARY KEY REFERENCES broken)`)
	if got := f.describe("odd").Unfit; !strings.Contains(got, "missing") || f.describe("t").Unfit != "" {
		t.Errorf("odd is unfit as %q, and t as %q", got, f.describe("t").Unfit)
	}
}

func TestEntryThatCannotBeDecodedIsARescan(t *testing.T) {
	for values, want := range map[string][]uint32{"2, 'noon', 1": {2}, "'which', julianday(), 1": {1, 2}} {
		f := newFixture(t, kv+`; CREATE TABLE u (id INTEGER PRIMARY KEY)`)
		f.capture("t", 1)
		f.capture("u", 2)
		f.exec(`INSERT INTO _rowcast_changes (tbl, day, k1) VALUES (` + values + `); INSERT INTO t VALUES (5, 'x')`)
		if log := f.changes(nil, 100); !slices.Equal(log.Rescan, want) || !slices.Equal(keys(log), []dbadapter.Key{key(5)}) {
			t.Errorf("(%s) reads as %+v", values, log)
		}
	}
}

func TestCreateNamesTableCauseAndRemedy(t *testing.T) {
	f := newFixture(t, "")
	_, err := f.db.Create(t.Context(), []*dbadapter.Table{{Name: "sqlite_x", Columns: []dbadapter.Column{{Name: "a"}}}})
	for _, part := range []string{`"sqlite_x"`, "reserved", "exclude it"} {
		wantClass(t, err, nil, part)
	}
}

func TestTriggerThatFailsOnOneRowCostsThatRow(t *testing.T) {
	testkit.NeedTags(t)
	f := newFixture(t, kv+`; INSERT INTO t VALUES (7, '{'), (8, '[8]'); CREATE VIRTUAL TABLE search USING fts5 (v); INSERT INTO search VALUES (8);
		CREATE TRIGGER i AFTER INSERT ON t BEGIN INSERT INTO search VALUES (new.v ->> 0); END;
		CREATE TRIGGER d AFTER DELETE ON t BEGIN DELETE FROM search WHERE v = old.v ->> 0; END`)
	table, _ := f.capture("t", 1)
	edit := put(table, row(1, "[1]"), row(2, "{"), row(3, "[3]"))
	edit.Erase = []dbadapter.Key{key(7), key(8)}
	if refusals := f.write(table, edit); len(refusals) != 1 || !strings.Contains(refusals[0].Reason, "malformed JSON") {
		t.Errorf("refused %+v", refusals)
	}
	f.want("SELECT id FROM t", "1 3")
	f.want("SELECT v FROM search", "1 3")
}
