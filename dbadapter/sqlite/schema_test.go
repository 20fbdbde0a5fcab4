package sqlite

import (
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"testing"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/internal/samples"
	"github.com/rowcast/rowcast/internal/testkit"
)

func TestCaptureThroughMigrations(t *testing.T) {
	f := newFixture(t, `CREATE TABLE t (id INTEGER PRIMARY KEY, v, w)`)
	f.capture("t", 7)
	for _, step := range []struct {
		sql    string
		intact bool
	}{
		{`ALTER TABLE t RENAME TO [a "b"]`, true},
		{`ALTER TABLE [a "b"] RENAME COLUMN id TO k`, true},
		{`ALTER TABLE [a "b"] DROP COLUMN w`, true},
		{`DROP TRIGGER _rowcast_7_delete`, false},
		{`CREATE TABLE n (k INTEGER PRIMARY KEY, v); DROP TABLE [a "b"]; ALTER TABLE n RENAME TO [a "b"]`, false},
	} {
		f.exec(step.sql)
		if _, err := f.db.Snapshot(t.Context()); !errors.Is(err, dbadapter.ErrSchemaChanged) {
			t.Fatalf("Snapshot after %s: %v", step.sql, err)
		}
		if _, err := f.db.Begin(t.Context(), dbadapter.Lazy); !errors.Is(err, dbadapter.ErrSchemaChanged) {
			t.Fatalf("Begin after %s: %v", step.sql, err)
		}
		if n := f.describe(`a "b"`).Number; step.intact && n != 7 {
			t.Errorf("after %s the number is %d", step.sql, n)
		}
		if _, intact := f.capture(`a "b"`, 7); intact != step.intact {
			t.Errorf("after %s intact is %v", step.sql, intact)
		}
		mark := f.changes(nil, 100).Mark
		f.exec(`INSERT INTO [a "b"] (rowid) VALUES (1); UPDATE [a "b"] SET rowid = 2; DELETE FROM [a "b"]`)
		if got, want := keys(f.changes(mark, 100)), []dbadapter.Key{key(1), key(1), key(2), key(2)}; !slices.Equal(got, want) {
			t.Errorf("after %s the log has %q", step.sql, got)
		}
	}
}

func keys(log dbadapter.Log) (all []dbadapter.Key) {
	for _, c := range log.Changes {
		all = append(all, c.Key)
	}
	return all
}

func TestCaptureNeitherHidesNorTripsOverAMigration(t *testing.T) {
	f := newFixture(t, `CREATE TABLE t (id INTEGER PRIMARY KEY); CREATE TABLE u (id INTEGER PRIMARY KEY)`)
	stale, other := f.describe("t"), f.describe("u")
	stale.Key, stale.Number, other.Key, other.Number = []int{0}, 1, []int{0}, 2
	f.exec(`ALTER TABLE t RENAME COLUMN id TO k`)
	if _, err := f.db.Capture(t.Context(), stale); !errors.Is(err, dbadapter.ErrSchemaChanged) {
		t.Errorf("Capture by a missing column: %v", err)
	}
	f.exec(`INSERT INTO t VALUES (1)`)
	_, err := f.db.Capture(t.Context(), other)
	testkit.Check(t, err)
	if _, err := f.db.Snapshot(t.Context()); !errors.Is(err, dbadapter.ErrSchemaChanged) {
		t.Errorf("Snapshot: %v", err)
	}
}

func TestLogOfLongAndChangingKeys(t *testing.T) {
	f := newFixture(t, `CREATE TABLE t (a, b, c, d, e, f, PRIMARY KEY (a, b, c, d, e, f))`)
	f.capture("t", 1)
	f.exec(`INSERT INTO t VALUES (1, 0.1 + 0.2, x'00ff', 'a' || char(0) || 'b', 5, 6); UPDATE t SET f = 7`)
	var got []dbadapter.Key
	log := dbadapter.Log{More: true}
	for log.More {
		log = f.changes(log.Mark, 1)
		got = append(got, keys(log)...)
	}
	ending := func(last int) dbadapter.Key { return key(1, 0.30000000000000004, []byte{0, 255}, "a\x00b", 5, last) }
	if want := []dbadapter.Key{ending(6), ending(6), ending(7)}; !slices.Equal(got, want) {
		t.Errorf("logged %q, want %q", got, want)
	}

	if _, intact := f.capture("t", 1, "a"); intact {
		t.Error("capture by another key is intact")
	}
	if old := f.changes(nil, 100); len(old.Changes) != 0 || !slices.Equal(old.Rescan, []uint32{1}) {
		t.Errorf("entries by the earlier key read as %+v", old)
	}

	f.transact(func(tx dbadapter.Tx) error { return tx.Forget(log.Mark) })
	f.wantBacklog(0)
	f.exec(`VACUUM; DELETE FROM t`)
	f.wantBacklog(1)
	if got := keys(f.changes(log.Mark, 100)); !slices.Equal(got, []dbadapter.Key{key(1)}) {
		t.Errorf("after Forget and VACUUM the log has %q", got)
	}
}

func (f *fixture) wantBacklog(want int64) {
	f.Helper()
	if n, err := f.db.Backlog(f.Context()); n != want || err != nil {
		f.Errorf("Backlog = %d, %v; want %d", n, err, want)
	}
}

// wantCopy creates a database's tables in another, and expects like descriptions.
func wantCopy(t *testing.T, from *DB) {
	tables, err := from.Describe(t.Context())
	testkit.Check(t, err)
	to := newFixture(t, "")
	_, err = to.db.Create(t.Context(), tables)
	testkit.Check(t, err)
	for _, want := range tables {
		want.Omitted = nil
		if got := to.describe(want.Name); !reflect.DeepEqual(got, want) {
			t.Errorf("created\n%+v\nfrom\n%+v", got, want)
		}
	}
}

func TestDescribeAndCreate(t *testing.T) {
	f := newFixture(t, `
		CREATE TABLE p (id INTEGER PRIMARY KEY AUTOINCREMENT, name VARCHAR(20) NOT NULL COLLATE NOCASE DEFAULT 'it''s',
			price NUMERIC(10, 2) DEFAULT -1.5, at DATETIME DEFAULT (datetime('now')), b BLOB DEFAULT x'0A', note BLOB SUB_TYPE TEXT,
			odd DEFAULT (1 + 1) CHECK (odd > 0));
		CREATE UNIQUE INDEX p_note ON p (note COLLATE NOCASE);
		CREATE INDEX p_part ON p (at) WHERE price > 0;
		CREATE TABLE "c ""x" (a INT REFERENCES P ON DELETE CASCADE, b INT UNIQUE REFERENCES p (id) DEFERRABLE INITIALLY DEFERRED,
			PRIMARY KEY (b, a)) WITHOUT ROWID, STRICT;
		CREATE VIEW v AS SELECT 1`)
	p := f.describe("p")
	want := []dbadapter.Column{
		{Name: "id", Type: "INTEGER", Class: dbadapter.ClassInteger, Size: 8, NotNull: true, Serial: true},
		{Name: "name", Type: "VARCHAR(20)", Class: dbadapter.ClassText, Size: 20, NotNull: true, Fold: dbadapter.FoldASCII,
			Default: &dbadapter.Default{Kind: dbadapter.DefaultText, Text: "it's"}},
		{Name: "price", Type: "NUMERIC(10, 2)", Class: dbadapter.ClassDecimal, Size: 10, Scale: 2,
			Default: &dbadapter.Default{Kind: dbadapter.DefaultNumber, Text: "-1.5"}},
		{Name: "at", Type: "DATETIME", Class: dbadapter.ClassTimestamp, Default: &dbadapter.Default{Kind: dbadapter.DefaultNow}},
		{Name: "b", Type: "BLOB", Class: dbadapter.ClassBlob, Default: &dbadapter.Default{Kind: dbadapter.DefaultBlob, Text: "0a"}},
		{Name: "note", Type: "BLOB SUB_TYPE TEXT", Class: dbadapter.ClassText},
		{Name: "odd"},
	}
	if !reflect.DeepEqual(p.Columns, want) || len(p.Omitted) != 3 || len(p.Indexes) != 1 {
		t.Errorf("described %+v", p)
	}
	wantKeys := []dbadapter.ForeignKey{
		{Columns: []int{0}, Parent: "p", ParentColumns: []string{"id"}, OnDelete: dbadapter.Cascade},
		{Columns: []int{1}, Parent: "p", ParentColumns: []string{"id"}, Deferred: true},
	}
	if got := f.describe(`c "x`).ForeignKeys; !reflect.DeepEqual(got, wantKeys) {
		t.Errorf("foreign keys are %+v", got)
	}
	wantCopy(t, f.db)
}

func TestCreateSamples(t *testing.T) {
	for _, name := range []string{"chinook.db", "sakila.db"} {
		t.Run(name, func(t *testing.T) {
			data, err := os.ReadFile(samples.Path(t, "samples/"+name))
			testkit.Check(t, err)
			path := filepath.Join(t.TempDir(), name)
			testkit.Check(t, os.WriteFile(path, data, 0o600))
			wantCopy(t, open(t, path, Options{ReadOnly: true}))
		})
	}
}

func TestCreateFromPostgresKeepsClassesAndValues(t *testing.T) {
	design := &dbadapter.Table{Name: "t", Engine: dbadapter.Postgres, PrimaryKey: []int{0},
		Columns: []dbadapter.Column{{Name: "id", Class: dbadapter.ClassInteger, Size: 4}}}
	for class := range typeByClass {
		design.Columns = append(design.Columns, dbadapter.Column{Name: string(class), Class: class})
	}
	design.Columns = append(design.Columns,
		dbadapter.Column{Name: "wide", Class: dbadapter.ClassDecimal, Size: 30, Scale: 2},
		dbadapter.Column{Name: "token", Class: dbadapter.ClassUUID, Default: &dbadapter.Default{Kind: dbadapter.DefaultUUID}})
	f := newFixture(t, "")
	_, err := f.db.Create(t.Context(), []*dbadapter.Table{design})
	testkit.Check(t, err)
	for i, c := range f.describe("t").Columns {
		if want := design.Columns[i]; c.Class != want.Class || c.Scale != want.Scale || !reflect.DeepEqual(c.Default, want.Default) {
			t.Errorf("created %+v from %+v", c, want)
		}
	}
	f.exec(`INSERT INTO t (decimal, wide, json, other, uuid) VALUES ('1.10', '2.20', '3.0', '04', '1e5')`)
	f.want(`SELECT id, decimal, wide, json, other, uuid, length(token) FROM t`, "1,1.10,2.20,3.0,04,1e5,36")
}

func TestCreateRunsNoTextAsSQL(t *testing.T) {
	f := newFixture(t, "")
	design := &dbadapter.Table{Name: "t", Engine: dbadapter.SQLite, Columns: []dbadapter.Column{
		{Name: "a", Type: "INT, extra TEXT"},
		{Name: "b", Type: "TEXT NOT NULL"},
		{Name: "c", Default: &dbadapter.Default{Kind: dbadapter.DefaultNumber, Text: "1, extra"}},
	}}
	bad := &dbadapter.Table{Name: "u", Columns: design.Columns, PrimaryKey: []int{3}}
	if _, err := f.db.Create(t.Context(), []*dbadapter.Table{design, bad}); err == nil {
		t.Error("a key past the last column was accepted")
	}
	notes, err := f.db.Create(t.Context(), []*dbadapter.Table{design})
	if err != nil || len(notes) != 3 {
		t.Errorf("Create = %q, %v", notes, err)
	}
	f.want(`SELECT name, type, "notnull", dflt_value FROM pragma_table_info('t')`, "a,INT,0, b,TEXT,0, c,,0,")
}

func TestTablesThatNeedTheApplicationAreUnfit(t *testing.T) {
	f := newFixture(t, `CREATE TABLE a (id INTEGER PRIMARY KEY, v CHECK (abs(v))); CREATE TABLE b (id TEXT COLLATE RTRIM PRIMARY KEY);
		CREATE TABLE c (id INTEGER PRIMARY KEY); CREATE VIRTUAL TABLE d USING fts4 (v);
		PRAGMA writable_schema = ON;
		UPDATE sqlite_master SET sql = replace(replace(replace(sql, 'abs', 'own'), 'RTRIM', 'own'), 'fts4', 'own');
		PRAGMA schema_version = 100`)
	for name, unfit := range map[string]bool{"a": true, "b": true, "c": false, "d": true, "d_content": true} {
		if got := f.describe(name).Unfit; (got != "") != unfit {
			t.Errorf("table %s: Unfit is %q", name, got)
		}
	}
}

func TestHazards(t *testing.T) {
	f := newFixture(t, `CREATE TABLE safe (id INTEGER PRIMARY KEY); CREATE TABLE risky (id, u UNIQUE ON CONFLICT REPLACE);
		CREATE TRIGGER r AFTER INSERT ON risky BEGIN SELECT RAISE(IGNORE); END`)
	for name, want := range map[string]int{"safe": 0, "risky": 2} {
		table, _ := f.capture(name, 1, "id")
		if hazards, err := f.db.Hazards(t.Context(), table); len(hazards) != want || err != nil {
			t.Errorf("hazards of %s: %q, %v", name, hazards, err)
		}
		if err := f.db.Stride(t.Context(), table, 1, 2); !errors.Is(err, errors.ErrUnsupported) {
			t.Errorf("Stride: %v", err)
		}
	}
}
