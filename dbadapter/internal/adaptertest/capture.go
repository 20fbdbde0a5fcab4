package adaptertest

import (
	"context"
	"slices"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
)

func testDescribe(f *fixture) {
	design := unique(f.design(`b "odd'; name`, 2, "id integer", `x"; y text`, "n float!", "data blob"), 2, 3)
	f.create(design)
	f.create(f.plain("a"))
	f.ok(f.db.Install(f.Context()))
	tables := f.describe()
	if len(tables) != 2 || tables[0].Name != "a" || tables[1].Name != design.Name {
		f.Fatalf("Describe = %+v, want the user's two tables by name", tables)
	}
	got := tables[1]
	if got.Engine != f.db.Engine() || got.Key != nil || got.Number != 0 || got.Unfit != "" || !slices.Equal(got.PrimaryKey, []int{0, 1}) {
		f.Errorf("described as %+v", got)
	}
	if !slices.EqualFunc(got.Columns, design.Columns, func(a, b dbadapter.Column) bool {
		return a.Name == b.Name && a.Class == b.Class && a.NotNull == b.NotNull
	}) {
		f.Errorf("columns = %+v, want %+v", got.Columns, design.Columns)
	}
	if len(got.Indexes) != 1 || !got.Indexes[0].Unique || !slices.Equal(got.Indexes[0].Columns, []int{2, 3}) {
		f.Errorf("indexes = %+v, want one unique index on columns 2 and 3", got.Indexes)
	}

	bad := f.design("d", 1, "id integer", "id text")
	if _, err := f.db.Create(f.Context(), []*dbadapter.Table{f.plain("c"), bad}); err == nil {
		f.Error("Create made a table that names a column twice")
	}
	f.restart()
	if n := len(f.describe()); n != 2 {
		f.Errorf("%d tables after a failed Create, want 2", n)
	}
}

func testCapture(f *fixture) {
	t := f.create(unique(f.design("t", 1, "id integer", "v text!"), 1))
	t.Number = 7
	f.app(insert(t, 1, "before"))
	if f.capture(t) {
		f.Error("the first Capture reports intact")
	}
	if !f.capture(t) {
		f.Error("a second Capture does not report intact")
	}
	if n := f.described("t").Number; n != 7 {
		f.Errorf("Describe gives number %d, want 7", n)
	}
	f.app(insert(t, 2, "during"))

	f.restart()
	f.wantChanges(f.log(nil), t) // this Database has not been asked to capture it
	f.app(insert(t, 3, "restarted"))
	if !f.capture(t) {
		f.Error("capture is not intact after a restart")
	}
	log := f.log(nil)
	f.wantChanges(log, t, ids(2, 3)...)
	f.forget(log.Mark)

	f.ok(f.db.Release(f.Context(), 7))
	if n := f.described("t").Number; n != 0 {
		f.Errorf("Describe gives number %d after Release", n)
	}
	f.app(insert(t, 4, "released"))
	if f.capture(t) {
		f.Error("Capture after Release reports intact")
	}
	f.wantChanges(f.log(nil), t)

	rekeyed := f.described("t")
	f.ok(rekeyed.ChooseKey([]string{"v"}))
	rekeyed.Number = 8
	if f.capture(rekeyed) {
		f.Error("Capture by another key reports intact")
	}
	f.app(insert(t, 5, "rekeyed"))
	f.wantChanges(f.log(nil), rekeyed, key("rekeyed"))
}

func testLog(f *fixture) {
	t, uncaptured := f.replicate(f.plain("t")), f.create(f.plain("u"))
	log := f.log(nil)
	f.wantChanges(log, t)

	start := time.Now()
	f.app(insert(t, 1, "a"), insert(t, 2, "b"), insert(t, 3, "c"), insert(uncaptured, 9, "z"))
	f.awaitChanges()
	first := f.log(log.Mark)
	f.wantChanges(first, t, ids(1, 2, 3)...)
	for _, c := range first.Changes {
		if at := time.UnixMicro(c.Time); at.Before(start.Add(-time.Second)) || at.After(time.Now().Add(time.Second)) {
			f.Errorf("a change made at %v is logged at %v", start, at)
		}
	}
	f.wantChanges(f.log(first.Mark), t)

	f.ok(f.App.Transact(Rollback, insert(t, 8, "undone")))
	f.app(update(t, 1, 1, "changed"), update(t, 2, 20, "moved"), remove(t, 3))
	f.awaitChanges()
	f.wantChanges(f.log(first.Mark), t, ids(1, 2, 20, 3)...)

	second := f.log(first.Mark)
	f.app(insert(t, 4, "unread"))
	tx := f.begin(dbadapter.Lazy)
	f.ok(tx.Forget(second.Mark))
	tx.Rollback()
	f.wantChanges(f.log(nil), t, ids(1, 2, 20, 3, 4)...)
	f.forget(second.Mark)
	f.wantChanges(f.log(nil), t, key(4))

	// A log that was emptied must not start again behind its Mark.
	last := f.log(second.Mark)
	f.forget(last.Mark)
	f.wantChanges(f.log(nil), t)
	f.app(insert(t, 5, "after"))
	f.wantChanges(f.log(last.Mark), t, key(5))
	f.forget(last.Mark)
	f.restart()
	f.wantChanges(f.log(nil), t, key(5))
}

func (f *fixture) awaitChanges() {
	f.Helper()
	ctx, cancel := context.WithTimeout(f.Context(), time.Minute)
	defer cancel()
	for {
		news, err := f.db.Wait(ctx)
		f.ok(err)
		if news.Changes {
			return
		}
		f.ok(ctx.Err())
	}
}

func testLogInPieces(f *fixture) {
	const transactions, each, limit = 6, 50, 20
	t := f.replicate(f.plain("t"))
	var want []dbadapter.Key
	commit := func() {
		var writes []Write
		for range each {
			writes = append(writes, insert(t, len(want), "v"))
			want = append(want, key(len(want)))
		}
		f.app(writes...)
	}
	for range transactions - 1 {
		commit()
	}
	var all dbadapter.Log
	for piece, more := 0, true; more; piece++ {
		s := f.snapshot()
		log, err := s.Changes(all.Mark, limit)
		s.Close()
		f.ok(err)
		if len(log.Changes) > limit+each || piece > transactions*each {
			f.Fatalf("piece %d has %d changes under a limit of %d", piece, len(log.Changes), limit)
		}
		all.Changes, all.Mark, more = append(all.Changes, log.Changes...), log.Mark, log.More
		if piece%2 == 0 {
			f.forget(log.Mark) // must spare what has not been read
		}
		if piece == 1 {
			commit()
		}
	}
	f.wantChanges(all, t, want...)
	f.forget(all.Mark)
	f.wantChanges(f.log(nil), t)
}

func testNullKeys(f *fixture) {
	t := f.replicate(unique(f.design("t", 0, "a text", "b integer", "v text"), 0, 1))
	f.app(insert(t, "x", nil, "one"), insert(t, "x", nil, "two"), insert(t, "x", 1, "three"))
	f.wantChanges(f.log(nil), t, "", key("x", 1))
	s := f.snapshot()
	if n := f.count(s, t, dbadapter.Unkeyed); n != 2 {
		f.Errorf("Count(Unkeyed) = %d, want 2", n)
	}
	s.Close()
	wantSame(f, "scanned rows", f.scanAll(t, 1, 1), []dbadapter.Row{row("x", 1, "three")})
	f.store(t, put(t, row("x", 1, "four"), row("y", 1, "five")))
	f.wantRows(t, row("x", nil, "one"), row("x", nil, "two"), row("x", 1, "four"), row("y", 1, "five"))
}
