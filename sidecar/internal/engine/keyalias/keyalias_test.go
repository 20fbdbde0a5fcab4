package keyalias_test

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/internal/memdb"
)

const (
	lower = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"
	upper = "A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11"
	bare  = "a0eebc999c0b4ef8bb6d6bb9bd380a11"
	other = "00000000-0000-0000-0000-000000000001"
)

var (
	uuid    = dbadapter.Column{Type: "uuid", Class: dbadapter.ClassUUID}
	instant = dbadapter.Column{Type: "timestamptz", Class: dbadapter.ClassInstant}
	integer = dbadapter.Column{Type: "integer", Class: dbadapter.ClassInteger}
	text    = dbadapter.Column{Type: "text", Class: dbadapter.ClassText}
)

func TestLocalWritesTravelUnderTheFirstSpelling(t *testing.T) {
	for _, c := range []struct {
		name                   string
		engine                 dbadapter.Engine
		column                 dbadapter.Column
		cluster, stored, local any
	}{
		{"uuid", dbadapter.Postgres, uuid, upper, lower, lower},
		{"instant", dbadapter.Postgres, instant, "2031-01-02T03:04:05.120Z", "2031-01-02 03:04:05.12+00", "2031-01-02 03:04:05.12"},
		{"number as text", dbadapter.Postgres, text, 5, "5", "5"},
		{"text as number", dbadapter.SQLite, integer, "5", 5, 5},
		{"folded by the sender", dbadapter.Postgres, text, "ann", "Ann", "Ann"},
		{"long", dbadapter.SQLite, text, strings.Repeat("k", 3000), strings.Repeat("K", 3000), strings.Repeat("K", 3000)},
	} {
		t.Run(c.name, func(t *testing.T) {
			onBoth(t, c.engine, c.column, func(f *fixture) {
				f.apply(remote{c.cluster, c.stored, "first"})
				f.start()
				f.wantKeys([]any{c.cluster}, c.local)
				f.appPut(c.stored, "updated")
				f.wantChange(c.cluster)
				f.erase(c.local)
				f.wantKeys([]any{c.cluster})
				f.appDelete(c.stored)
				f.wantChange(c.cluster)

				f.apply(remote{c.cluster, c.stored, "again"})
				f.erase(c.cluster)
				f.wantRows()
				f.appPut(c.stored, "reborn")
				f.wantChange(c.cluster)
				f.wantKeys([]any{c.cluster}, c.local)
			})
		})
	}
}

func TestTwoSpellingsClash(t *testing.T) {
	onBoth(t, dbadapter.Postgres, uuid, func(f *fixture) {
		f.wantRefusal(f.write(edit(nil, remote{upper, lower, "upper"}, remote{bare, lower, "bare"})), 1, upper)
		f.wantRefusal(f.write(edit(nil, remote{other, other, "other"}, remote{lower, lower, "lower"})), 1, upper)
		f.wantRefusal(f.write(edit(nil, remote{other, other, "upper"})), 0, upper)
		f.wantRows(lower+"=upper", other+"=other")

		// A refused row takes no alias.
		f.wantRefusal(f.write(edit([]dbadapter.Key{key(upper)}, remote{bare, lower, "other"})), 0, other)
		f.appPut(lower, "app")
		f.wantChange(upper)

		f.write(edit([]dbadapter.Key{key(upper)}, remote{bare, lower, "bare"}))
		f.wantKeys([]any{bare, other}, upper, lower)
		f.write(edit([]dbadapter.Key{key(bare)}, remote{lower, lower, "lower"}))
		f.wantKeys([]any{lower, other}, upper, bare)
		f.wantRefusal(f.write(edit(nil, remote{upper, lower, "upper"})), 0, lower)
		f.wantRows(lower+"=lower", other+"=other")
	})
}

func TestReturningRowKeepsItsKey(t *testing.T) {
	onBoth(t, dbadapter.SQLite, text, func(f *fixture) {
		f.appPut(upper, "old")
		f.apply(remote{upper, lower, "new"}, remote{5, "5.00", "numeric"})
		f.wantRows(upper+"=new", "5=numeric")
		f.wantKeys([]any{upper, 5}, lower, "5")
	})
}

func TestCaseChangesWhereTheSenderFolds(t *testing.T) {
	onBoth(t, dbadapter.Postgres, text, func(f *fixture) {
		f.apply(remote{"ann", "ann", "1"}, remote{"bob", "bob", "taken"})
		for _, id := range []string{"Ann", "ANN", "ann", "Ann"} {
			f.apply(remote{"ann", id, "1"})
			f.wantRows(id+"=1", "bob=taken")
			f.wantKeys([]any{"ann", "bob"}, "Ann", "ANN")
		}
		f.wantRefusal(f.write(edit(nil, remote{"ann", "ANN", "taken"})), 0, "bob")
		f.wantRows("Ann=1", "bob=taken")
		f.erase("ann")
		f.appPut("ann", "app")
		f.wantKeys([]any{"ann", "bob"})
	})
}

func TestRollbackLeavesNoAlias(t *testing.T) {
	f := inMemory(t, dbadapter.Postgres, uuid)
	tx, err := f.db.Begin(t.Context(), dbadapter.Lazy)
	f.ok(err)
	_, err = tx.Write(f.table, edit(nil, remote{upper, lower, "undone"}))
	f.ok(err)
	tx.Rollback()
	f.appPut(lower, "app")
	f.wantChange(lower)
}

func TestLockAndScanInATx(t *testing.T) {
	f := inMemory(t, dbadapter.Postgres, uuid)
	f.apply(remote{upper, lower, "v"})
	tx, err := f.db.Begin(t.Context(), dbadapter.Lazy)
	f.ok(err)
	f.ok(tx.Lock(f.table, []dbadapter.Key{key(bare), key(lower)}))
	f.appPut(lower, "not locked")
	f.ok(tx.Lock(f.table, []dbadapter.Key{key(upper)}))
	if err := f.store.Transact(memdb.Delete("t", key(lower))); !errors.Is(err, memdb.ErrLocked) {
		t.Errorf("deleting a locked row: %v", err)
	}
	f.store.Hook = func(method string) error {
		if method == "Get" {
			f.appPut(other, "between the readings")
		}
		return nil
	}
	if _, err := tx.Scan(f.table, nil, 10, func(dbadapter.Key, dbadapter.Row) bool { return true }); !errors.Is(err, dbadapter.ErrBusy) {
		t.Errorf("Scan met a key whose alias it had not read: %v", err)
	}
}

func TestLocalKeysPassStraightThrough(t *testing.T) {
	for id, column := range map[any]dbadapter.Column{5: integer, "Five": text, lower: uuid} {
		f := inMemory(t, dbadapter.Postgres, column)
		f.apply(remote{id, id, "first"})
		var calls []string
		f.store.Hook = func(method string) error {
			calls = append(calls, method)
			return nil
		}
		f.apply(remote{id, id, "second"})
		if want := []string{"Begin", "Lock", "Write", "Commit"}; !slices.Equal(calls, want) {
			t.Errorf("%s: calls = %v, want %v", column.Type, calls, want)
		}
		f.store.Hook = nil

		allocations := func(db dbadapter.Database) float64 {
			tx, err := db.Begin(t.Context(), dbadapter.Lazy)
			f.ok(err)
			defer tx.Rollback()
			e := edit(nil, remote{id, id, "third"})
			return testing.AllocsPerRun(10, func() {
				f.ok(tx.Lock(f.table, e.Keys))
				_, err := tx.Write(f.table, e)
				f.ok(err)
			})
		}
		if with, without := allocations(f.db), allocations(f.inner); with != without && column.Class != dbadapter.ClassUUID {
			t.Errorf("%s: %v allocations, against %v undecorated", column.Type, with, without)
		}
	}
}
