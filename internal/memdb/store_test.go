package memdb

import (
	"errors"
	"slices"
	"testing"

	"github.com/rowcast/rowcast/dbadapter"
)

func row(id int64, code string) dbadapter.Row {
	return dbadapter.NewRow(dbadapter.IntValue(id), dbadapter.TextValue(code))
}

func key(id int64) dbadapter.Key      { return dbadapter.Key(dbadapter.NewRow(dbadapter.IntValue(id))) }
func put(id int64, code string) Write { return Write{Table: "t", Row: row(id, code)} }

func want(t testing.TB, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got error %v, want %v", got, want)
	}
}

func wantRows(t *testing.T, s *Store, rows ...dbadapter.Row) {
	t.Helper()
	if got := s.Rows("t"); !slices.EqualFunc(got, rows, slices.Equal) {
		t.Fatalf("rows = %q, want %q", got, rows)
	}
}

// seats captures t(id PRIMARY KEY, code UNIQUE).
func seats(t testing.TB, engine dbadapter.Engine) (*Store, dbadapter.Database, *dbadapter.Table) {
	s := New(engine, func() int64 { return 42 })
	table := &dbadapter.Table{
		Name: "t", Columns: []dbadapter.Column{{Name: "id"}, {Name: "code"}}, PrimaryKey: []int{0},
		Indexes: []dbadapter.Index{{Columns: []int{1}, Unique: true}}, Key: []int{0}, Number: 1,
	}
	want(t, s.CreateTable(table), nil)
	db := s.Open()
	want(t, db.Install(t.Context()), nil)
	_, err := db.Capture(t.Context(), table)
	want(t, err, nil)
	return s, db, table
}

func begin(t testing.TB, db dbadapter.Database, table *dbadapter.Table, d dbadapter.Durability, id int64, code string) dbadapter.Tx {
	tx, err := db.Begin(t.Context(), d)
	want(t, err, nil)
	_, err = tx.Write(table, dbadapter.Edit{Columns: []int{0, 1}, Keys: []dbadapter.Key{key(id)}, Rows: []dbadapter.Row{row(id, code)}})
	want(t, err, nil)
	return tx
}

func TestTransactIsAtomicAndClonesAreApart(t *testing.T) {
	s, _, _ := seats(t, dbadapter.SQLite)
	want(t, s.Transact(put(1, "a")), nil)
	if news := s.TakeNews(); !news.Changes || s.TakeNews().Changes {
		t.Error("a commit is not news exactly once")
	}
	backup := s.Clone()
	want(t, s.Transact(put(2, "b"), put(3, "a")), ErrConstraint)
	want(t, s.Transact(Delete("t", key(1)), put(3, "a")), nil)
	want(t, backup.Transact(put(4, "d")), nil)
	wantRows(t, s, row(3, "a"))
	wantRows(t, backup, row(1, "a"), row(4, "d"))
}

func TestPowerFailure(t *testing.T) {
	for _, lazy := range []bool{false, true} {
		s, db, table := seats(t, dbadapter.SQLite)
		s.LazyApplication = lazy
		want(t, begin(t, db, table, dbadapter.Lazy, 1, "a").Commit(), nil)
		want(t, begin(t, db, table, dbadapter.Durable, 2, "b").Commit(), nil)
		want(t, s.Transact(put(3, "c")), nil)
		want(t, begin(t, db, table, dbadapter.Lazy, 4, "d").Commit(), nil)
		open := begin(t, db, table, dbadapter.Durable, 5, "e")
		s.LoseLazyCommits()
		want(t, open.Commit(), ErrClosed)
		if lazy {
			wantRows(t, s, row(1, "a"), row(2, "b"))
		} else {
			wantRows(t, s, row(1, "a"), row(2, "b"), row(3, "c"))
		}
	}
}

func TestHookWritesBesideATx(t *testing.T) {
	s, db, table := seats(t, dbadapter.Postgres)
	s.Hook = func(method string) error {
		if method == "Commit" {
			want(t, s.Transact(put(1, "row is taken")), ErrLocked)
			want(t, s.Transact(put(2, "a")), ErrLocked)
			want(t, s.Transact(put(2, "b")), nil)
		}
		return nil
	}
	want(t, begin(t, db, table, dbadapter.Lazy, 1, "a").Commit(), nil)
	wantRows(t, s, row(1, "a"), row(2, "b"))
}

func TestHookFailsACommit(t *testing.T) {
	s, db, table := seats(t, dbadapter.SQLite)
	tx := begin(t, db, table, dbadapter.Lazy, 1, "a")
	want(t, s.Transact(put(2, "b")), ErrLocked)
	s.Hook = func(string) error { return dbadapter.ErrBusy }
	want(t, tx.Commit(), dbadapter.ErrBusy)
	want(t, s.Transact(put(2, "b")), nil)
	wantRows(t, s, row(2, "b"))
}

func BenchmarkWriteAndCommit(b *testing.B) {
	_, db, table := seats(b, dbadapter.SQLite)
	b.ReportAllocs()
	for i := 0; b.Loop(); i++ {
		if err := begin(b, db, table, dbadapter.Lazy, int64(i%100), string(rune(i%100))).Commit(); err != nil {
			b.Fatal(err)
		}
	}
}
