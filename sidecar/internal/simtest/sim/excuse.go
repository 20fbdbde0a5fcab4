package sim

import (
	"fmt"
	"slices"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/pack"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// This file has every exemption from the promises that depends on what happened
// in a run. Only here does the checker read versions, and only to grant one.

// excuse is a write's exemptions.
type excuse struct {
	// destroyed: a restore, a power failure or a node's leaving took its last known
	// copy. It may be gone, and need not win.
	destroyed bool
	// restamped: its table has purged more keys than it lists, and the write, an insert
	// by a node that was away, was sent again above the purge floor. It may then beat
	// later writes, an erase among them. They still go to the conflict log.
	restamped bool
	// drainedTwice: a piece carried it in the place of an earlier write to its row,
	// or it is a cell that a crash, a copy or a piece had drained again with a later one. A write
	// made over it between the two drains may lose, and goes to the conflict log.
	drainedTwice bool
	// logCopied: a clone or a backup took it while it was still in the log, so each copy drains it.
	logCopied bool
	// logDestroyed: its entry in the conflict log, a write like any other, was on a
	// node that then lost data.
	logDestroyed bool

	version  version.Version // that its drain gave it
	loggedAt []*node
}

type excuses struct {
	// floors has the greatest purge floor of each table. No later write is stamped below it.
	floors map[table]int64
	// unlisted has the tables that have purged more keys than they list.
	unlisted map[table]bool
	// tornBefore: a node gave up waiting for the rest of what came in pieces, and
	// passes on the part that it has. P4 and P5 lapse for the writes made until then.
	tornBefore int
	// tableSkipped: a lock kept a table from replicating on some node, which then
	// passes on the other tables alone. P4 and P5 hold only within each table.
	tableSkipped bool
	givenUp      map[*store.Store]int64
}

func newExcuses() excuses {
	return excuses{floors: map[table]int64{}, unlisted: map[table]bool{}, givenUp: map[*store.Store]int64{}}
}

// mayReturn reports whether a write may show after one that had seen it.
func (h *history) mayReturn(w *write) bool { return w.restamped || w.drainedTwice }

// travelTogether reports whether every path that carries one table carries the other.
func (h *history) travelTogether(a, b table) bool {
	return a == b || !h.tableSkipped && slices.Equal(h.sim.plan.groupsOfTable(string(a)), h.sim.plan.groupsOfTable(string(b)))
}

func (h *history) notePurge(name table, t *store.Table) {
	h.floors[name] = max(h.floors[name], t.SyncState().PurgeFloor)
	h.unlisted[name] = h.sim.plan.store.PurgedKeys > 0
}

func (h *history) noteGivenUp(n *node) {
	if st := n.replica.Store(); st.Stats().GivenUp > h.givenUp[st] {
		h.sim.tracef("%v gives up on a torn copy", n)
		h.givenUp[st], h.tornBefore = st.Stats().GivenUp, len(h.writes)

	}
}

// noteCopy is told that a node's disk is cloned or backed up.
func (h *history) noteCopy(n *node) {
	for _, at := range n.view {
		if at.shown != nil && at.shown.version.IsBaseline() {
			at.shown.logCopied = true
		}
	}
}

// rewind is told that a node has lost data: all, or what followed a view, or some.
func (h *history) rewind(n *node, to view) {
	n.view = slices.Clone(to)
	h.look(n)
	for _, w := range h.writes {
		w.logDestroyed = w.logDestroyed || slices.Contains(w.loggedAt, n)
		w.destroyed = w.destroyed || !slices.ContainsFunc(h.sim.members(), func(other *node) bool {
			if other.view == nil {
				h.look(other)
			}
			return other.view[w.register.index].seen&w.bit != 0
		})
	}
}

// noteCommit watches for rows that are given a second version, and for conflicts.
func (h *history) noteCommit(n *node, c *cut.Cut) {
	if h.sim.opts.Trace != nil {
		h.sim.tracef("%v commits %s", n, describeCut(c))
	}
	h.noteGivenUp(n)
	for _, d := range c.Deltas {
		for _, t := range h.sim.plan.tables {
			for _, section := range d.Sections {
				for _, record := range section.Records {
					switch {
					case !record.Version.Origin.MayBe(n.String()):
					case d.Table == string(t):
						h.noteVersion(t, record)
					case d.Table == store.ConflictLog(string(t)):
						h.noteLogged(n, t, record)
					}
				}
			}
		}
	}
}

func (h *history) noteVersion(t table, record cut.Record) {
	v, floor := record.Version, h.floors[t]
	nearFloor := floor > 0 && v.Stamp <= floor+writesPerRegisterMax*version.WriteStep
	if v.Erased {
		if nearFloor {
			for _, r := range h.registersOf(t, h.rowOf[record.Key]) {
				r.erasedUpTo = max(r.erasedUpTo, v.Stamp)
			}
		}
		return
	}
	writes := h.writesIn(t, record.Row)
	for i, w := range writes {
		first, again := w.version.IsBaseline(), w.version.Dot().IsPiece() || v.Origin != w.version.Origin
		w.restamped = w.restamped || h.unlisted[t] && nearFloor && (!first || v.Stamp > w.latest)
		w.drainedTwice = w.drainedTwice || first && v.Dot().IsPiece() && v.Stamp < w.earliest
		w.drainedTwice = w.drainedTwice || w.version.Dot().IsPiece() && v.Origin == w.version.Origin && v.Stamp >= w.version.Stamp+version.WriteStep
		// The log names no column, so cells that are drained together share the last one's time.
		if t == cells && w.latest > 0 && again && cellVersion(record.Row, w.register.column) == v {
			w.drainedTwice = w.drainedTwice || w.logCopied && writes[1-i].earliest > w.earliest
			w.latest = max(w.latest, writes[1-i].latest)
			w.drainedTwice = w.drainedTwice || !first && v.Stamp > w.version.Stamp
			first = true
		}
		if first {
			w.version = v
		}
	}
}

func cellVersion(row dbadapter.Row, column int) (v version.Version) {
	values := row.Values(nil)
	r := pack.NewReader(values[len(values)-1].Bytes)
	for range column + 1 {
		v = version.Read(r)
	}
	return v
}

func (h *history) noteLogged(n *node, t table, record cut.Record) {
	conflict, err := store.DecodeConflict(record.Row)
	h.sim.must(err)
	if len(conflict.Loser.Row) > 0 {
		for _, w := range h.writesIn(t, conflict.Loser.Row) {
			h.sim.tracef("%v logs %v", n, w)
			w.loggedAt = append(w.loggedAt, n)
		}
	}
}

func describeCut(c *cut.Cut) string {
	var text strings.Builder
	for _, d := range c.Deltas {
		fmt.Fprintf(&text, "%q%v", d.Table, d.Advance)
		if d.SyncState != nil {
			fmt.Fprintf(&text, " seeds %v purged %v", d.SyncState.Baselines, d.SyncState.Purged)
		}
		for _, section := range d.Sections {
			for _, r := range section.Records {
				if id, _, _ := dbadapter.Row(r.Key).Next(); strings.HasPrefix(d.Table, store.ConflictLog("")) {
					continue
				} else if id.Kind == dbadapter.Text {
					fmt.Fprintf(&text, " [%d]", id.Bytes[0]-'a')
				} else {
					fmt.Fprintf(&text, " [%d]", (id.Int+20)/11)
				}
				if values := r.Row.Values(nil); values != nil {
					fmt.Fprintf(&text, "=%d,%d", values[1].Int, values[2].Int)
				}
				fmt.Fprintf(&text, "@%v/%d", r.Version.Dot(), max(r.Version.Stamp-epoch.UnixMicro(), 0))
			}
		}
		text.WriteString("; ")
	}
	return text.String()
}
