package adaptertest

import (
	"bytes"
	"math"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
)

func testTx(f *fixture) {
	t := f.replicate(f.plain("t"))
	f.app(insert(t, 1, "a"), insert(t, 2, "b"))
	mark := f.log(nil).Mark
	edit := put(t, row(1, "changed"), row(3, "new"))
	edit.Erase = []dbadapter.Key{key(2), key(99), key("junk")}
	write := func() dbadapter.Tx {
		tx := f.begin(dbadapter.Lazy)
		_, err := tx.Write(t, edit)
		f.ok(err)
		f.ok(tx.Put([]dbadapter.Entry{{Key: "k", Value: []byte("=k")}}))
		f.wantFetch(tx, t, ids(1, 2, 3), row(1, "changed"), nil, row(3, "new"))
		f.wantChanges(f.logIn(tx, mark), t)
		f.wantRows(t, row(1, "a"), row(2, "b"))
		return tx
	}

	write().Rollback()
	f.wantRows(t, row(1, "a"), row(2, "b"))
	s := f.snapshot()
	f.wantRange(s, "", "z", 10)
	s.Close()

	tx := write()
	f.ok(tx.Commit())
	tx.Rollback()
	f.wantRows(t, row(1, "changed"), row(3, "new"))
	f.wantChanges(f.log(mark), t)

	// Fresh is only a hint, and the application is logged as before.
	edit = put(t, row(3, "again"), row(4, "fresh"))
	edit.Fresh = true
	f.store(t, edit)
	f.app(insert(t, 5, "app"))
	f.wantRows(t, row(1, "changed"), row(3, "again"), row(4, "fresh"), row(5, "app"))
	tx = f.begin(dbadapter.Durable)
	f.wantChanges(f.logIn(tx, mark), t, key(5))
	f.wantRange(tx, "", "z", 10, "k")
}

func testLock(f *fixture) {
	t := f.replicate(f.plain("t"))
	f.app(insert(t, 1, "a"), insert(t, 2, "b"), insert(t, 3, "c"))
	mark := f.log(nil).Mark
	tx := f.begin(dbadapter.Lazy)
	f.ok(tx.Lock(t, []dbadapter.Key{key(1), key(99), key("junk")}))
	_, err := tx.Write(t, put(t, row(2, "applied")))
	f.ok(err)
	for _, w := range []Write{update(t, 1, 1, "x"), remove(t, 1), update(t, 2, 2, "x")} {
		if f.App.Transact(Impatient, w) == nil {
			f.Errorf("the application wrote the locked row %d", w.Key[0].Int)
		}
	}
	// An engine may lock more than it was asked to. What it lets commit, the Tx sees.
	if f.App.Transact(Impatient, update(t, 3, 3, "meanwhile")) == nil {
		f.wantChanges(f.logIn(tx, mark), t, key(3))
		f.wantFetch(tx, t, ids(3), row(3, "meanwhile"))
	}
	f.ok(tx.Commit())
	f.app(update(t, 1, 1, "free"), remove(t, 3))
	f.wantRows(t, row(1, "free"), row(2, "applied"))
}

func testExactValues(f *fixture) {
	t := f.replicate(f.design("t", 1, "id integer", "n integer", "x float", "s text", "b blob"))
	rows := []dbadapter.Row{
		row(0, nil, nil, nil, nil),
		row(int64(math.MinInt64), int64(math.MaxInt64), math.Inf(1), "", []byte{}),
		row(int64(math.MaxInt64), int64(math.MinInt64), math.Inf(-1), "NULL", []byte{0}),
		row(1, 0, 0.30000000000000004, "'\"\\N\t\r\n{,}🙂 ", []byte(`\x00`)),
		row(2, -1, 5e-324, "007", bytes.Repeat([]byte{0, 0xff, '\\', '\n'}, 1<<15)),
		row(3, 1, math.MaxFloat64, strings.Repeat("é", 40_000), []byte("text")),
		row(4, 1, 2.0, "2031-01-02T03:04:05Z", nil),
	}
	if f.db.Engine() == dbadapter.SQLite {
		rows = append(rows, row(5, "junk", []byte{1}, "a\x00b\xff", 7), row(6, 1.5, "junk", []byte{2}, "text"))
	} else {
		rows = append(rows, row(5, 0, math.Copysign(0, -1), "", nil))
	}
	edit := put(t, rows...)
	for _, fresh := range []bool{true, false} {
		edit.Fresh = fresh
		f.store(t, edit)
		f.wantRows(t, rows...)
	}
	wantSame(f, "scanned rows", f.scanAll(t, 3, 3), rows)
	s := f.snapshot()
	f.wantFetch(s, t, edit.Keys, rows...)
	s.Close()

	k := f.replicate(f.design("k", 3, "s text", "b blob", "x float", "v text"))
	rows = []dbadapter.Row{row("", []byte{}, 2.0, "v"), row("'\"\\{,}🙂", []byte{0, 0xff}, 0.30000000000000004, "v")}
	f.app(Write{Table: k, Row: rows[0].Values(nil)}, Write{Table: k, Row: rows[1].Values(nil)})
	keys := put(k, rows...).Keys
	f.wantChanges(f.log(nil), k, keys...)
	wantSame(f, "scanned rows", f.scanAll(k, 1, 1), rows)
	f.wantFetch(f.snapshot(), k, keys, rows...)
}

func testUniqueValues(f *fixture) {
	t := f.replicate(unique(unique(f.design("t", 1, "id integer", "code text", "badge text"), 1), 2))
	f.store(t, put(t, row(1, "a", "x"), row(2, "b", "y"), row(3, "c", nil), row(4, "d", nil)))
	f.store(t, put(t, row(1, "b", "y"), row(2, "c", "x"), row(3, "a", nil)))
	f.wantRows(t, row(1, "b", "y"), row(2, "c", "x"), row(3, "a", nil), row(4, "d", nil))

	edit := put(t, row(5, "d", nil))
	edit.Erase = ids(4)
	f.store(t, edit)

	refusals := f.write(t, put(t, row(6, "b", "x"), row(7, "e", nil), row(3, "d", nil)))
	if len(refusals) != 2 || refusals[0].Row != 0 || refusals[1].Row != 2 || refusals[0].Reason == "" {
		f.Fatalf("refusals = %+v, want rows 0 and 2 with reasons", refusals)
	}
	wantSame(f, "holders of two values", refusals[0].Holders, ids(1, 2))
	wantSame(f, "holders of one value", refusals[1].Holders, ids(5))
	f.wantRows(t, row(1, "b", "y"), row(2, "c", "x"), row(3, "a", nil), row(5, "d", nil), row(7, "e", nil))

	edit = put(t, row(6, "b", "x"))
	edit.Erase = append(refusals[0].Holders, key(7))
	f.store(t, edit)

	// Of two new rows with one value, either is stored and holds it against the other.
	edit = put(t, row(8, "same", nil), row(9, "same", nil))
	refusals = f.write(t, edit)
	if len(refusals) != 1 {
		f.Fatalf("refusals = %+v, want one", refusals)
	}
	stored := 1 - refusals[0].Row
	wantSame(f, "holders within an Edit", refusals[0].Holders, edit.Keys[stored:stored+1])
	f.store(t, dbadapter.Edit{Erase: edit.Keys})

	// Row 3 is refused, and row 5 takes the value that it had.
	refusals = f.write(t, put(t, row(3, "b", nil), row(5, "a", nil)))
	if len(refusals) != 1 || refusals[0].Row != 0 {
		f.Fatalf("refusals = %+v, want row 0 alone", refusals)
	}
	f.wantRows(t, row(5, "a", nil), row(6, "b", "x"))
	f.wantChanges(f.log(nil), t)
}

func testColumnSubsets(f *fixture) {
	design := f.design("t", 1, "id integer", "needed text!", "preset text", "note text")
	design.Columns[2].Default = &dbadapter.Default{Kind: dbadapter.DefaultText, Text: "it's"}
	t := f.replicate(design)
	f.app(insert(t, 1, "n", "p", "old"), insert(t, 2, "n", "p", "old"))

	f.store(t, putColumns(t, []int{1, 0}, row("changed", 1), row("new", 3)))
	f.store(t, putColumns(t, []int{0}, row(1)))
	f.wantNotNull(f.write(t, putColumns(t, []int{0, 3}, row(4, "lacks needed"), row(2, "kept needed"))), 0)
	f.wantNotNull(f.write(t, put(t, row(5, "n", nil, nil), row(1, nil, "lost", "lost"), row(6, "n", nil, nil))), 1)
	f.wantRows(t, row(1, "changed", "p", "old"), row(2, "n", "p", "kept needed"), row(3, "new", "it's", nil),
		row(5, "n", nil, nil), row(6, "n", nil, nil))

	// A swap keeps the columns that it does not name.
	q := f.replicate(unique(f.design("q", 1, "id integer", "pos integer!", "note text!"), 1))
	f.store(q, put(q, row(1, 1, "one"), row(2, 2, "two")))
	f.store(q, putColumns(q, []int{0, 1}, row(1, 2), row(2, 1)))
	f.wantRows(q, row(1, 2, "one"), row(2, 1, "two"))
}

func (f *fixture) wantNotNull(refusals []dbadapter.Refusal, row int) {
	f.Helper()
	if len(refusals) != 1 || refusals[0].Row != row || len(refusals[0].Holders) != 0 || !strings.Contains(refusals[0].Reason, "needed") {
		f.Errorf("refusals = %+v, want row %d alone, naming the column needed, with no holders", refusals, row)
	}
}

func testForeignKeys(f *fixture) {
	parent := f.replicate(f.plain("parent"))
	design := f.design("kid", 1, "id integer", "pid integer")
	design.ForeignKeys = []dbadapter.ForeignKey{{Columns: []int{1}, Parent: "parent", ParentColumns: []string{"id"}, OnDelete: dbadapter.Cascade}}
	kid := f.replicate(design)
	if keys := kid.ForeignKeys; len(keys) != 1 || keys[0].Parent != "parent" || keys[0].OnDelete != dbadapter.Cascade {
		f.Fatalf("foreign keys = %+v", keys)
	}
	f.store(kid, put(kid, row(1, 1), row(2, 99)))
	f.store(parent, put(parent, row(1, "p")))
	f.store(parent, dbadapter.Edit{Erase: ids(1)})
	f.wantRows(kid, row(1, 1), row(2, 99))
}
