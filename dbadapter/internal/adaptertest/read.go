package adaptertest

import (
	"fmt"
	"slices"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
)

func testSnapshot(f *fixture) {
	t := f.replicate(f.plain("t"))
	f.app(insert(t, 1, "old"), insert(t, 2, "old"))
	s := f.snapshot()
	log := f.logIn(s, nil)
	f.app(update(t, 1, 1, "new"), remove(t, 2), insert(t, 3, "new"))
	f.wantFetch(s, t, ids(1, 2, 3), row(1, "old"), row(2, "old"), nil)
	f.wantChanges(f.logIn(s, log.Mark), t)
	s.Close()
	s.Close()
	f.wantChanges(f.log(log.Mark), t, ids(1, 2, 3)...)

	tx := f.begin(dbadapter.Lazy)
	s = f.snapshot()
	f.wantFetch(s, t, ids(1), row(1, "new"))
	_, err := tx.Write(t, put(t, row(1, "applied")))
	f.ok(err)
	f.ok(tx.Put([]dbadapter.Entry{{Key: "k", Value: []byte("v")}}))
	f.ok(tx.Commit())
	f.wantFetch(s, t, ids(1), row(1, "new"))
	f.wantRange(s, "", "z", 10)
}

func testLedger(f *fixture) {
	keys := []string{"\x00", "A", "a", "a\x00", "a\x00b", "a ", "ab", strings.Repeat("k", 2000), "\x80", "\xff\xfe"}
	var entries []dbadapter.Entry
	for _, k := range slices.Backward(keys) {
		entries = append(entries, dbadapter.Entry{Key: k, Value: []byte("old")})
	}
	tx := f.begin(dbadapter.Durable)
	f.ok(tx.Put(nil))
	f.ok(tx.Put(entries))
	for i := range entries {
		entries[i].Value = []byte("=" + entries[i].Key)
	}
	f.ok(tx.Put(entries))
	f.wantRange(tx, "", "\xff\xff", 100, keys...)
	f.ok(tx.Commit())
	f.restart()

	s := f.snapshot()
	f.wantRange(s, "", "\xff\xff", 100, keys...)
	f.wantRange(s, "a", "ab", 100, keys[2:6]...)
	f.wantRange(s, "a", "ab", 2, keys[2:4]...)
	f.wantRange(s, "b", "b", 100)
	visits := 0
	f.ok(s.Range("", "z", 100, func(string, []byte) bool { visits++; return false }))
	if visits != 1 {
		f.Errorf("Range made %d visits, though the first returned false", visits)
	}
	s.Close()

	tx = f.begin(dbadapter.Lazy)
	f.ok(tx.Put([]dbadapter.Entry{{Key: "a"}, {Key: "absent"}, {Key: "A", Value: []byte{}}}))
	f.ok(tx.Commit())
	got := []string{"none", "none", "none", "none"}
	f.ok(f.snapshot().Get([]string{"ab", "a", "absent", "A"}, func(i int, value []byte) { got[i] = string(value) }))
	if want := []string{"=ab", "none", "none", ""}; !slices.Equal(got, want) {
		f.Errorf("Get = %q, want %q", got, want)
	}
}

// wantRange expects these keys in order, each with the value "=" + key.
func (f *fixture) wantRange(r dbadapter.Reader, from, to string, limit int, want ...string) {
	f.Helper()
	var got []string
	f.ok(r.Range(from, to, limit, func(key string, value []byte) bool {
		if string(value) != "="+key {
			f.Errorf("ledger entry %.20q = %.20q", key, value)
		}
		got = append(got, key)
		return true
	}))
	if !slices.Equal(got, want) {
		f.Errorf("Range(%q, %q, %d) = %.20q, want %.20q", from, to, limit, got, want)
	}
}

func testFetchAndScan(f *fixture) {
	t := f.replicate(f.design("t", 2, "a text", "b integer", "v text"))
	s := f.snapshot()
	if n := f.count(s, t, dbadapter.AboutAll); n != 0 {
		f.Errorf("Count(AboutAll) of an empty table = %d", n)
	}
	s.Close()
	wantSame(f, "scanned rows", f.scanAll(t, 5, 5), nil)
	var rows []dbadapter.Row
	for i := range 24 {
		rows = append(rows, row([]string{"", "a", "B", "é'"}[i%4], i/4-3, fmt.Sprint(i)))
	}
	all := put(t, rows...)
	f.store(t, all)
	for _, page := range [][2]int{{5, 5}, {8, 8}, {100, 100}, {100, 7}, {6, 6}} {
		wantSame(f, fmt.Sprint("rows scanned by ", page), f.scanAll(t, page[0], page[1]), rows)
	}

	s = f.snapshot()
	if n := f.count(s, t, dbadapter.AboutAll); n <= 0 {
		f.Errorf("Count(AboutAll) of 24 rows = %d", n)
	}
	f.wantFetch(s, t, nil)
	f.wantFetch(s, t, all.Keys, rows...)
	f.wantFetch(s, t, []dbadapter.Key{key("a", "junk"), key("a", 99), key("a\x00\xff", 1), key("a", 0.5), all.Keys[1]}, nil, nil, nil, nil, rows[1])
	visits := 0
	f.ok(s.Fetch(t, all.Keys, func(int, dbadapter.Row) bool { visits++; return false }))
	if visits != 1 {
		f.Errorf("Fetch made %d visits, though the first returned false", visits)
	}
	s.Close()

	// A cursor outlives a restart, and the row that it stopped at.
	head, cursor := f.scan(t, nil, 10, 10)
	f.app(Write{Table: t, Key: head[len(head)-1].Values(nil)[:2]})
	f.restart()
	tail, _ := f.scan(t, cursor, 100, 100)
	wantSame(f, "rows scanned around a restart", append(head, tail...), rows)

	f.store(t, dbadapter.Edit{Erase: all.Keys})
	if n := f.count(f.snapshot(), t, dbadapter.AboutAll); n != 0 {
		f.Errorf("Count(AboutAll) of an emptied table = %d", n)
	}
}

// scan reads one page, whose visits return false at row stopAt. The key's
// columns must come first.
func (f *fixture) scan(t *dbadapter.Table, cursor []byte, limit, stopAt int) (rows []dbadapter.Row, next []byte) {
	f.Helper()
	s := f.snapshot()
	defer s.Close()
	next, err := s.Scan(t, cursor, limit, func(key dbadapter.Key, row dbadapter.Row) bool {
		if want := t.KeyOf(row.Values(nil)[:len(t.Key)]); key != want {
			f.Errorf("Scan gives key %s for row %s", show(key), show(row))
		}
		rows = append(rows, slices.Clone(row))
		return stopAt == limit || len(rows) < stopAt
	})
	f.ok(err)
	if len(rows) > stopAt {
		f.Errorf("Scan visited %d rows, want at most %d", len(rows), stopAt)
	}
	return rows, next
}

func (f *fixture) scanAll(t *dbadapter.Table, limit, stopAt int) []dbadapter.Row {
	f.Helper()
	all, cursor := f.scan(t, nil, limit, stopAt)
	for pages := 0; cursor != nil; pages++ {
		if pages > 100 {
			f.Fatal("Scan does not end")
		}
		var page []dbadapter.Row
		page, cursor = f.scan(t, cursor, limit, stopAt)
		all = append(all, page...)
	}
	return all
}
