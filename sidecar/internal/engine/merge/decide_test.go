package merge

import (
	"reflect"
	"testing"

	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// write is a row that was written at a time. Each time has an origin of its own.
func write(stamp int64) Row {
	return Row{Version: version.Version{Origin: version.Origin(stamp), Seq: 2, Stamp: stamp}}
}

func erase(stamp int64) Row {
	r := write(stamp)
	r.Version.Erased = true
	return r
}

func insert(stamp int64) Row {
	r := write(stamp)
	r.Version.Born = true
	return r
}

func seen(r Row) Row {
	r.SeenByOther = true
	return r
}

func baseline(hash uint64) Row { return Row{Hash: hash} }

// column has two different values, written at these times.
func column(local, remote Row) Column {
	return Column{
		Sent:   true,
		Local:  Cell{Hash: uint64(local.Version.Stamp), Version: local.Version, SeenByOther: local.SeenByOther},
		Remote: Cell{Hash: uint64(remote.Version.Stamp), Version: remote.Version, SeenByOther: remote.SeenByOther},
	}
}

var take = Decision{Outcome: TakeRemote, RemoteIsLater: true}

func (d Decision) logging(log Log) Decision {
	d.Log = log
	return d
}

func (d Decision) reissued() Decision {
	d.Reissue = true
	return d
}

func TestDecide(t *testing.T) {
	keep, missed := Decision{}, Purge{Floor: 900, MissedUpTo: 900}
	listed, unlisted, restored := missed, missed, missed
	listed.DeletedAt, unlisted.UnlistedUpTo = 500, 800
	restored.UnlistedUpTo, restored.SenderRestored = 800, true

	for _, c := range []struct {
		name   string
		policy string
		facts  Facts
		want   Decision
	}{
		// The last writer wins.
		{"a new row", "row", Facts{LocalState: NoRow, Remote: insert(100)}, take},
		{"a write over one that it had seen", "row", Facts{Local: seen(write(100)), Remote: write(200)}, take},
		{"the later of two concurrent writes arrives", "row", Facts{Local: write(100), Remote: write(200)}, take.logging(LogLocal)},
		{"the earlier of two concurrent writes arrives", "row", Facts{Local: write(200), Remote: write(100)}, keep.logging(LogRemote)},
		{"the same version again", "row", Facts{Local: write(100), Remote: write(100)}, keep},
		{"a later delete beats an update", "row", Facts{Local: write(100), Remote: erase(200)}, take.logging(LogLocal)},
		{"a later update beats a delete", "row", Facts{LocalState: NoRow, Local: erase(100), Remote: write(200)}, take.logging(LogLocal)},
		{"two deletes lose nothing", "row", Facts{LocalState: NoRow, Local: erase(100), Remote: erase(200)}, take},
		{"rowcast's own tables log no loser", "row", Facts{System: true, Local: write(100), Remote: write(200)}, take},

		// Rows from before rowcast.
		{"a baseline row under a free key", "row", Facts{LocalState: NoRow}, take},
		{"two equal baseline rows", "row", Facts{Local: baseline(1), Remote: baseline(1)}, keep},
		{"the baseline row with the greater hash", "row", Facts{Local: baseline(1), Remote: baseline(2)}, take.logging(LogLocal)},
		{"a baseline row loses to any write", "row", Facts{Local: write(100)}, keep.logging(LogRemote)},
		{"a baseline row that the write had seen", "row", Facts{Local: write(100), Remote: seen(baseline(0))}, keep},

		// Versions that are here already.
		{"a parked row is tried again", "row", Facts{Source: FromParked, LocalState: Parked, Local: write(100), Remote: write(100)}, take},
		{"a row that is no longer parked", "row", Facts{Source: FromParked, Local: write(200), Remote: write(100)}, keep},
		{"a logged version undoes a rebuild", "row", Facts{Source: FromRefill, Local: write(100), Remote: write(100)}, take},

		// A deleted row stays deleted.
		{"a write from before its key's purged delete", "row", Facts{LocalState: NoRow, Remote: write(400), Purge: listed}, Decision{Outcome: KeepDeleted, DeletedAt: 500}},
		{"a late joiner's copy of a deleted row", "row", Facts{LocalState: NoRow, Purge: listed}, Decision{Outcome: KeepDeleted, DeletedAt: 500}},
		{"a key that was used again after its delete", "row", Facts{LocalState: NoRow, Remote: insert(600), Purge: listed}, take},
		{"an old write under a key that was never deleted", "row", Facts{LocalState: NoRow, Remote: write(400), Purge: missed}, take},
		{"an old update that the list cannot clear", "row", Facts{LocalState: NoRow, Remote: write(400), Purge: unlisted}, Decision{Outcome: KeepDeleted, DeletedAt: 800}},
		{"an insert that a node made while it was away", "row", Facts{LocalState: NoRow, Remote: insert(400), Purge: unlisted}, take.reissued()},
		{"an insert that a restored backup sends again", "row", Facts{LocalState: NoRow, Remote: insert(400), Purge: restored}, Decision{Outcome: KeepDeleted, DeletedAt: 800}},

		// Writes that no trigger saw.
		{"an unlogged write is replaced", "row", Facts{Local: seen(write(100)), Remote: write(200), Unlogged: Unlogged{Evidence: Changed}}, take.logging(LogUnlogged)},
		{"an audit's repair replaces one", "row", Facts{Local: seen(write(100)), Remote: write(101), Unlogged: Unlogged{Evidence: Changed}}, take.logging(LogRepaired)},
		{"a row with no hash may be one", "row", Facts{Local: seen(baseline(0)), Remote: write(200), Unlogged: Unlogged{Evidence: CannotTell, InCaptureGap: true}}, take.logging(LogIfUnlogged)},
		{"and is one, if the sender had no such row", "row", Facts{Local: seen(baseline(0)), Remote: insert(200), Unlogged: Unlogged{Evidence: CannotTell, InCaptureGap: true}}, take.logging(LogUnlogged)},
		{"a rebuild has taken the loser's row", "row", Facts{LocalState: NoRow, Local: write(100), Remote: write(200), Unlogged: Unlogged{ValuesLost: true}}, take.logging(LogLostVersion)},

		// Nodes whose tables have different columns.
		{"a write leaves a value that its sender lacks", "row", Facts{Local: seen(write(100)), Remote: write(200), LeavesOldValues: true}, take.reissued()},
		{"a reissue that does so is not answered", "row", Facts{Local: seen(write(100)), Remote: write(101), LeavesOldValues: true}, take},
		{"a winner keeps the loser's other columns", "row", Facts{Local: write(100), Remote: write(200), RemoteLacksColumns: true}, take.logging(LogLocal).reissued()},

		// Merging by column.
		{
			"edits to different columns", "column",
			Facts{Local: write(200), Remote: write(300), Columns: []Column{column(write(200), seen(write(100))), column(seen(write(100)), write(300))}},
			Decision{Outcome: Combine, RemoteIsLater: true, Reissue: true, Sides: []Side{Local, Remote}},
		},
		{
			"the same, with the earlier edit arriving", "column",
			Facts{Local: write(300), Remote: write(200), Columns: []Column{column(seen(write(100)), write(200)), column(write(300), seen(write(100)))}},
			Decision{Outcome: Combine, Reissue: true, Sides: []Side{Remote, Local}},
		},
		{
			"the later of two edits to one column", "column",
			Facts{Local: write(200), Remote: write(300), Columns: []Column{column(write(200), write(300))}},
			Decision{Outcome: Combine, RemoteIsLater: true, Log: LogLocal, Sides: []Side{Remote}},
		},
		{
			"the earlier of them", "column",
			Facts{Local: write(300), Remote: write(200), Columns: []Column{column(write(300), write(200)), {}}},
			Decision{Log: LogRemote, Sides: []Side{Local, Neither}},
		},
		{
			"a value that no trigger saw", "column",
			Facts{Local: seen(write(200)), Remote: write(300), Columns: []Column{{Sent: true, LocalUnlogged: true}}},
			Decision{Outcome: Combine, RemoteIsLater: true, Log: LogUnlogged, Sides: []Side{Remote}},
		},
		{"a delete is decided whole", "column", Facts{Local: write(100), Remote: erase(200)}, take.logging(LogLocal)},
	} {
		t.Run(c.name, func(t *testing.T) {
			if got := Decide(&c.facts, Named(c.policy)); !reflect.DeepEqual(got, c.want) {
				t.Errorf("\n got %+v\nwant %+v", got, c.want)
			}
		})
	}
}
