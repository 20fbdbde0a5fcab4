package sim

import (
	"maps"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
)

// This file checks the nodes' tables against the history of writes. P1 to P5 are the promises of
// docs/manual/reference/guarantees.md.

// ordered reports whether the checker can put a register's writes in order. It cannot for a column of
// a row that was ever erased under "merge: column": a write that beats the erase brings back the row's
// other columns too.
func (r *register) ordered() bool { return r.table != byColumn || r.erases == 0 }

// mayBeErased reports whether it is right for a row to be absent although w was written to it.
func (h *history) mayBeErased(w *write) bool {
	r := w.register
	// A table that no longer lists all its purged keys cannot tell whether an old row was deleted. It may
	// then keep the row out, and put it in the conflict log.
	if h.unlisted[r.table] && r.erasedUpTo >= w.earliest {
		return true
	}
	for e := range r.each(r.erases) {
		if w.past&e.bit == 0 && e.latest >= w.earliest || r.erasedUpTo >= w.earliest {
			return true
		}
	}
	// A row that loses a unique value is erased, just after the write that claimed it.
	return r.table == unique && slices.ContainsFunc(r.writes, func(claim *write) bool {
		return (w.past&claim.bit == 0 || r.erasedUpTo >= w.earliest || claim.restamped) && slices.ContainsFunc(h.writes, func(rival *write) bool {
			return rival.register.table == unique && rival.register != r && rival.b.Int == claim.b.Int && !rival.erases()
		})
	})
}

// strict reports whether a node parks the notes that have NULL.
func (n *node) strict() bool {
	t := n.replica.Store().Table(string(notes))
	return t != nil && t.Def().Columns[2].NotNull
}

// check tests a node's tables against P4 and P5: if the node shows a write, it must show nothing older
// than what the write's author saw. A node that says that it is not ready is exempt.
func (h *history) check(n *node) {
	if h == nil {
		return
	}
	h.noteGivenUp(n)
	if n.written {
		h.look(n)
		n.written, n.unchecked = false, true
	}
	if !n.unchecked || !n.ready() {
		return
	}
	n.unchecked = false
	strict := n.strict()
	for _, at := range n.view {
		w := at.shown
		if w == nil || w.number < h.givenUpBefore {
			continue
		}
		for i, then := range w.context {
			r, now := h.registers[i], n.view[i].shown
			if now == then.shown || !n.wants(r.table) || !r.ordered() || strict && r.nulls != 0 || !h.travelTogether(r.table, w.register.table) {
				continue
			}
			outdated := now != nil && then.outdated&now.bit != 0 && !h.mayReturn(now) && !h.replacedByGivenUpWrite(now)
			missing := now == nil && then.shown.number >= h.givenUpBefore && !h.mayBeErased(then.shown)
			if outdated || missing {
				promise := "P5"
				if then.shown != nil && len(then.shown.context) > 0 && &then.shown.context[0] == &w.context[0] {
					promise = "P4"
				}
				h.sim.failf("%s: %v shows %v, and in %v %v, where the author had %v", promise, n, w, r, now, then.shown)
			}
		}
	}
}

// replacedByGivenUpWrite reports whether w was replaced by a write that may have been among the
// missing pieces that a node gave up on.
func (h *history) replacedByGivenUpWrite(w *write) bool {
	return slices.ContainsFunc(w.register.writes, func(later *write) bool { return later.past&w.bit != 0 && later.number < h.givenUpBefore })
}

// checkEnd tests a cluster that has settled against P1, P2 and P3.
func (s *sim) checkEnd() {
	h := s.history
	for _, n := range s.members() {
		h.look(n)
	}
	for _, t := range s.plan.tables {
		sharers := slices.DeleteFunc(s.members(), func(n *node) bool { return !n.wants(t) })
		logged, log := h.logged(sharers[0], t), sharers[0].conflictLog(t)
		for _, n := range s.members() {
			if !n.wants(t) && n.replica.Store().Table(string(t)) != nil {
				s.failf("%v has table %s, which is not of its groups", n, t)
			} else if n.wants(t) && !maps.Equal(log, n.conflictLog(t)) {
				s.failf("P1: the conflict logs for %s differ: %v has %d entries and %v %d", t, sharers[0], len(log), n, len(n.conflictLog(t)))
			}
		}
		final := make([][]*write, len(sharers))
		for i, n := range sharers {
			final[i] = h.finalWrites(n, t)
		}
		for _, r := range h.registers[h.first[t]:][:s.plan.keys*t.registersPerRow()] {
			for i, n := range sharers {
				if final[i][r.index] != final[0][r.index] {
					s.failf("P1: in %v, %v has %v and %v has %v", r, sharers[0], final[0][r.index], n, final[i][r.index])
				}
			}
			if r.ordered() {
				h.checkRegister(r, final[0][r.index], logged)
			}
		}
	}
}

// checkRegister checks that the right write has won a register, and that each other write was
// knowingly replaced, is in the conflict log, or has an excuse.
func (h *history) checkRegister(r *register, winner *write, logged map[*write]bool) {
	var replaced set
	for _, w := range r.writes {
		replaced |= w.past
	}
	for _, w := range r.writes {
		switch {
		case w == winner || w.destroyed:
		case winner != nil && w.past&winner.bit != 0 && !h.mayReturn(winner):
			h.sim.failf("P2: %v ends with %v, which %v had replaced", r, winner, w)
		case replaced&w.bit != 0:
		case r.table == byColumn && w.latest == 0 && slices.ContainsFunc(r.writes, func(other *write) bool { return other.latest > 0 }):
			// A column's version does not say which baseline value its write replaced, so the loss of a baseline
			// value cannot be logged.
		case !w.erases() && !logged[w] && !w.logDestroyed:
			h.sim.failf("P2: %v is lost: %v ends with %v, and the conflict log lacks it", w, r, winner)
		case winner != nil && winner.latest < w.earliest && !h.mayReturn(winner), winner == nil && !w.erases() && !h.mayBeErased(w):
			h.sim.failf("P3: %v ends with %v, though %v was made later", r, winner, w)
		}
	}
}

// finalWrites returns what a node has in each register of a table: its row, or the parked row that is
// to replace it.
func (h *history) finalWrites(n *node, t table) []*write {
	final := make([]*write, len(h.registers))
	for i, at := range n.view {
		final[i] = at.shown
	}
	st := n.replica.Store()
	for cursor, more := "", true; more; more = cursor != "" {
		var rows []store.KeptRow
		var err error
		rows, cursor, err = st.Rows().Parked(st.Table(string(t)), cursor)
		h.sim.must(err)
		for _, row := range rows {
			w := h.writesIn(t, row.Row)[0]
			final[w.register.index] = w
			if w.b.Kind != dbadapter.Null || !n.strict() {
				h.sim.failf("P1: %v leaves %v parked: %s", n, w, row.Reason)
			}
		}
	}
	return final
}

func (n *node) conflictLog(t table) map[string]string {
	st, log := n.replica.Store(), map[string]string{}
	for cursor, more := "", true; more; more = cursor != "" {
		var items []store.Item
		var err error
		items, cursor, err = st.System().Items(st.Table(string(t)).Conflicts(), cursor)
		n.sim.must(err)
		for _, item := range items {
			log[item.Key] = string(item.Value)
		}
	}
	return log
}

// logged returns the writes that a node's conflict log lists as losers.
func (h *history) logged(n *node, t table) map[*write]bool {
	st, losers := n.replica.Store(), map[*write]bool{}
	for cursor, more := "", true; more; more = cursor != "" {
		var conflicts []store.Conflict
		var err error
		conflicts, cursor, err = st.Conflicts().List(st.Table(string(t)), cursor)
		h.sim.must(err)
		for _, c := range conflicts {
			h.sim.counts["conflict: "+string(c.Kind)]++
			if len(c.Loser.Row) > 0 {
				for _, w := range h.writesIn(t, c.Loser.Row) {
					losers[w] = true
				}
			}
		}
	}
	return losers
}
