package store

import (
	"testing"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
)

func TestAParkedRowRanksLikeAStoredOne(t *testing.T) {
	id, note := dbadapter.Column{Name: "id", Class: dbadapter.ClassInteger}, dbadapter.Column{Name: "note", Class: dbadapter.ClassText}
	table := &Table{def: &dbadapter.Table{Columns: []dbadapter.Column{id, note}, Key: []int{0}}, layout: cut.NewLayout([]cut.Column{{Column: id}, {Column: note}})}
	peer := cut.NewLayout([]cut.Column{{Column: note}, {Column: id}})
	key, mine, theirs := dbadapter.IntValue(8), dbadapter.TextValue("mine"), dbadapter.TextValue("theirs")
	arriving := VersionedRow{peer, cut.Record{Row: dbadapter.NewRow(theirs, key)}}

	wantMine, wantTheirs := comparableHashes(table, VersionedRow{table.layout, cut.Record{Row: dbadapter.NewRow(key, mine)}}, arriving)
	gotMine, gotTheirs := comparableHashes(table, VersionedRow{peer, cut.Record{Row: dbadapter.NewRow(mine, key)}}, arriving)
	if gotMine != wantMine || gotTheirs != wantTheirs || gotMine == gotTheirs {
		t.Errorf("parked, the rows hash to %x and %x; stored, to %x and %x", gotMine, gotTheirs, wantMine, wantTheirs)
	}
}
