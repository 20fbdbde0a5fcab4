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

// This file has every exemption from the promises that depends on what happened in a run. The checker
// reads versions only here, and only to grant an exemption, so that a fault in the versions cannot
// hide itself elsewhere.

// excuse is a write's exemptions.
type excuse struct {
	// destroyed says that a restore, a power failure or a node's leaving took the write's last known copy.
	// The write may be gone, and need not win.
	destroyed bool
	// restamped says that the write was sent again with a stamp above the purge floor. That happens to an
	// insert by a node that was away, once its table has purged more keys than it lists. The write may
	// then beat later ones, even an erase. They still go to the conflict log.
	restamped bool
	// drainedTwice says that the write may have been given two versions. Either a piece carried it in the
	// place of an earlier write to its row, or it wrote one column and was drained again together with a
	// later write to another, after a crash, a copy or a piece. A write made over it between the two
	// drains may lose, and goes to the conflict log.
	drainedTwice bool
	// logCopied says that a clone or a backup was made while the write was still in the log, so each copy
	// of the database drains it.
	logCopied bool
	// logDestroyed says that the write's entry in the conflict log was on a node that then lost data. Such
	// an entry can be lost like any other write.
	logDestroyed bool

	version  version.Version // the version that its drain gave it
	loggedAt []*node
}

// excuses has the exemptions that concern a whole table or run.
type excuses struct {
	// purgeFloors has the greatest purge floor of each table. No later write is stamped below it.
	purgeFloors map[table]int64
	// unlisted has the tables that have purged more keys than they list.
	unlisted map[table]bool
	// givenUpBefore is the number of writes that had been made when a node last gave up on missing pieces.
	// That node passes on the part that it has, so P4 and P5 do not apply to those writes.
	givenUpBefore int
	// tableSkipped says that a lock kept a table from replicating on some node, which then passed on the
	// other tables without it. P4 and P5 then apply only within each table.
	tableSkipped bool
	givenUp      map[*store.Store]int64
}

func newExcuses() excuses {
	return excuses{purgeFloors: map[table]int64{}, unlisted: map[table]bool{}, givenUp: map[*store.Store]int64{}}
}

// mayReturn reports whether a write may show after one that had seen it.
func (h *history) mayReturn(w *write) bool { return w.restamped || w.drainedTwice }

// travelTogether reports whether every path that carries one table carries the other.
func (h *history) travelTogether(a, b table) bool {
	return a == b || !h.tableSkipped && slices.Equal(h.sim.plan.groupsOfTable(string(a)), h.sim.plan.groupsOfTable(string(b)))
}

func (h *history) notePurge(name table, t *store.Table) {
	h.purgeFloors[name] = max(h.purgeFloors[name], t.SyncState().PurgeFloor)
	h.unlisted[name] = h.sim.plan.store.PurgedKeys > 0
}

func (h *history) noteGivenUp(n *node) {
	if st := n.replica.Store(); st.Stats().GivenUp > h.givenUp[st] {
		h.sim.tracef("%v gives up on missing pieces", n)
		h.givenUp[st] = st.Stats().GivenUp
		h.givenUpBefore = len(h.writes)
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

// rewind is told that a node has lost data. to is its view at the time of the backup that it went back
// to, or nil after a power failure or when it has left.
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

// noteVersion grants the exemptions that follow from the version which a node gave to a row.
func (h *history) noteVersion(t table, record cut.Record) {
	v, purgeFloor := record.Version, h.purgeFloors[t]
	nearPurgeFloor := purgeFloor > 0 && v.Stamp <= purgeFloor+writesPerRegisterMax*version.WriteStep
	if v.Erased {
		if nearPurgeFloor {
			for _, r := range h.registersOf(t, h.rowOf[record.Key]) {
				r.erasedUpTo = max(r.erasedUpTo, v.Stamp)
			}
		}
		return
	}
	writes := h.writesIn(t, record.Row)
	for i, w := range writes {
		first, again := w.version.IsBaseline(), w.version.Dot().IsPiece() || v.Origin != w.version.Origin
		w.restamped = w.restamped || h.unlisted[t] && nearPurgeFloor && (!first || v.Stamp > w.latest)
		w.drainedTwice = w.drainedTwice || first && v.Dot().IsPiece() && v.Stamp < w.earliest
		w.drainedTwice = w.drainedTwice || w.version.Dot().IsPiece() && v.Origin == w.version.Origin && v.Stamp >= w.version.Stamp+version.WriteStep
		// The log does not name columns, so writes to a row's columns that are drained together all get the
		// time of the last one.
		if t == byColumn && w.latest > 0 && again && columnVersion(record.Row, w.register.column) == v {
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

func columnVersion(row dbadapter.Row, column int) (v version.Version) {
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
			fmt.Fprintf(&text, " baselines %v purged %v", d.SyncState.Baselines, d.SyncState.Purged)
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
				fmt.Fprintf(&text, "@%v/%d", r.Version.Dot(), max(r.Version.Stamp-clockStart.UnixMicro(), 0))
			}
		}
		text.WriteString("; ")
	}
	return text.String()
}
