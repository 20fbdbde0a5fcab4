package torture

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/rowcast/rowcast/sidecar/api"
)

// A fate is what became of a write.
type fate string

const (
	final     fate = "final"
	replaced  fate = "replaced" // by a write that had seen it
	logged    fate = "logged"
	setAside  fate = "set aside" // logged though nothing beat it, since its row may have been deleted and purged
	expired   fate = "expired"   // a delete whose tombstone was purged before a later write came
	destroyed fate = "destroyed" // by a restore, before it left its node
	booked    fate = "booked"    // a transfer that the balances reflect
)

// A check is a way in which a cluster can be wrong.
type check string

const (
	copiesDiffer     check = "copies differ"
	archiveLost      check = "archived rows are gone where no partition was dropped"
	rowParked        check = "a row is parked"
	receiptLost      check = "a transaction has vanished, receipt and all"
	balancesWrong    check = "the balances do not match the transfers"
	valueUnknown     check = "a value is from no transaction that has a receipt"
	rowReturned      check = "a deleted row has returned"
	valueReturned    check = "a write was undone by the older value"
	rowVanished      check = "a row that nobody deleted last is gone"
	earlierWon       check = "a write lost to an earlier one"
	vanishedUnlogged check = "a write has vanished unlogged"
)

// A finding is a check that failed.
type finding struct {
	check  check
	row    row // if it is about one
	detail string
}

// An outcome is what a quiet cluster holds.
type outcome struct {
	receipts, balances map[int64]int64
	contents           contents
	log                map[row][]api.Conflict // by the loser's row
	purged             bool                   // whether the purge ran
}

// account gives every write a fate, or a finding.
func (o outcome) account(transactions []*transaction) (map[fate]int, []finding) {
	var findings []finding
	fates, balances, byRow := map[fate]int{}, map[int64]int64{}, map[row][]*write{}
	for id := range int64(accounts) {
		balances[id] = openingBalance
	}
	for _, tx := range transactions {
		switch {
		case o.receipts[tx.receipt] == 0 && !tx.atRisk:
			findings = append(findings, finding{check: receiptLost, detail: tx.String()})
		case o.receipts[tx.receipt] == 0:
			fates[destroyed]++
		case tx.amount != 0:
			balances[tx.from] -= tx.amount
			balances[tx.to] += tx.amount
			fates[booked]++
		default:
			for _, w := range tx.writes {
				byRow[w.cell.row] = append(byRow[w.cell.row], w)
			}
		}
	}
	if !maps.Equal(balances, o.balances) {
		findings = append(findings, finding{check: balancesWrong, detail: fmt.Sprintf("they are %v, want %v", o.balances, balances)})
	}
	for at, receipt := range o.contents {
		if !slices.ContainsFunc(byRow[at.row], func(w *write) bool { return w.receipt == receipt && w.cell == at && !w.deleted }) {
			findings = append(findings, finding{valueUnknown, at.row, fmt.Sprintf("%v is %d", at, receipt)})
		}
	}
	for r, writes := range byRow {
		for _, w := range writes {
			f, failed := o.trialOf(w.cell, writes).judge(w)
			if failed != "" {
				findings = append(findings, finding{failed, r, w.String()})
				continue
			}
			fates[f]++
		}
	}
	return fates, findings
}

// A trial has all that bears on one cell.
type trial struct {
	value     int64 // the receipt that the cell ended with, or 0 if its row is gone
	rivals    []*write
	rowWrites []*write // the rivals, and the writes to the row's other cells
	log       []api.Conflict
	purged    bool
}

func (o outcome) trialOf(at cell, rowWrites []*write) trial {
	rivals := slices.DeleteFunc(slices.Clone(rowWrites), func(w *write) bool { return w.cell != at })
	return trial{value: o.contents[at], rivals: rivals, rowWrites: rowWrites, log: o.log[at.row], purged: o.purged}
}

func (t trial) judge(w *write) (fate, check) {
	if failed := t.checkOrder(w); failed != "" {
		return "", failed
	}
	switch {
	case t.stands(w):
		return final, ""
	case t.isSeen(w):
		return replaced, ""
	case t.isSetAside(w) && !t.lostUniqueValue(w) && !t.any(func(r *write) bool { return r != w && notBefore(r, w) }):
		return setAside, ""
	case t.isLogged(w, ""):
		return logged, ""
	case t.hasExpired(w):
		return expired, ""
	}
	return "", vanishedUnlogged
}

// checkOrder demands that the cell did not end with something older than a write.
func (t trial) checkOrder(w *write) check {
	if w.unseen && t.isLogged(w, "") {
		return "" // it may lose to any version that was logged, even to the one that it replaced
	}
	if t.value == 0 {
		gone := func(r *write) bool { return r.deleted || t.lostUniqueValue(r) || t.isSetAside(r) }
		// A delete that was slower than the horizon is stamped anew, and so may beat a later write.
		if !t.any(func(r *write) bool { return gone(r) && (notBefore(r, w) || r.deleted && t.isSlow(r)) }) {
			return rowVanished
		}
		return ""
	}
	i := slices.IndexFunc(t.rivals, t.stands)
	if i < 0 {
		return "" // account has reported the value
	}
	winner := t.rivals[i]
	switch {
	case w.deleted && t.isLogged(w, triggersLost):
		// A delete that was unread when its table's triggers were lost, as they are in a restored
		// dump, has no time. It loses to a concurrent write, but never to the row that it deleted.
		if w.saw == t.value {
			return rowReturned
		}
	case w.deleted && (w.saw == t.value || !notBefore(winner, w)):
		return rowReturned
	case w.saw == t.value || t.follows(w, winner):
		return valueReturned
	case !notBefore(t.lastEditBeside(winner), w) && !t.isSlow(winner):
		// A write that was slower than the horizon is stamped anew, and so may beat a later one.
		return earlierWon
	}
	return ""
}

// The kinds of conflict that the judge tells apart.
const (
	triggersLost = "written while triggers were lost"
	uniqueValue  = "unique value"
)

func (t trial) any(is func(*write) bool) bool { return slices.ContainsFunc(t.rivals, is) }

// isSlow reports whether a write may have reached some node after it had purged later deletes.
func (t trial) isSlow(w *write) bool { return t.purged && !w.prompt.Load() }

// notBefore reports whether a may have been made after b. SQLite's clock counts in milliseconds.
func notBefore(a, b *write) bool { return a.ended.Add(time.Millisecond).After(b.began) }

func (t trial) stands(w *write) bool {
	if w.deleted {
		return t.value == 0
	}
	return t.value == w.receipt
}

// isSeen reports whether a write was made over w. A delete leaves nothing to tell it from another,
// so any insert that ended after it began may have seen it.
func (t trial) isSeen(w *write) bool {
	if w.deleted {
		return t.any(func(r *write) bool { return r.saw == 0 && notBefore(r, w) })
	}
	return t.any(func(r *write) bool { return r.saw == w.receipt })
}

// follows reports whether w was made over an earlier write, or over one that follows it.
func (t trial) follows(w, earlier *write) bool {
	if w.saw == earlier.receipt {
		return true
	}
	return t.any(func(r *write) bool { return !r.deleted && r.receipt == w.saw && t.follows(r, earlier) })
}

// isLogged reports whether a write is a loser in the conflict log, under a kind or, with "", under any.
func (t trial) isLogged(w *write, kind string) bool {
	return slices.ContainsFunc(t.log, func(entry api.Conflict) bool {
		if kind != "" && entry.Kind != kind {
			return false
		}
		value, hasRow := entry.Loser.Row.Get(w.cell.column)
		if w.deleted {
			return !hasRow
		}
		return hasRow && value.Int == w.receipt
	})
}

// lostUniqueValue reports whether rowcast deleted a write's row, because another row took its login.
func (t trial) lostUniqueValue(w *write) bool {
	return w.cell.table.unique != "" && t.isLogged(w, uniqueValue)
}

// isSetAside reports whether a write was so slow that its row may have been deleted and purged, and
// went to the conflict log in place of the table. That cannot be so for a row that every node has
// had and nobody deleted.
func (t trial) isSetAside(w *write) bool {
	if t.value != 0 || w.deleted || !t.isSlow(w) || !t.isLogged(w, "") {
		return false
	}
	wasDeleted := t.any(func(r *write) bool { return r.deleted || t.lostUniqueValue(r) })
	return wasDeleted || !t.any(func(r *write) bool { return !t.isSlow(r) })
}

// hasExpired reports whether a delete lost to a later write that it could meet only after its
// tombstone was purged, which leaves nothing to log. Either one of them was slower than the
// horizon, or a restore had taken the delete from the writer's database.
func (t trial) hasExpired(w *write) bool {
	return t.purged && w.deleted && t.any(func(r *write) bool {
		apart := t.isSlow(w) || t.isSlow(r) || slices.Contains(w.undoneAt, r.site)
		return !r.deleted && notBefore(r, w) && apart
	})
}

// lastEditBeside gives the write whose time may count for w. Under merge: column, the edits to a row
// that a sidecar reads together count as made at the last one's time.
func (t trial) lastEditBeside(w *write) *write {
	last := w
	for _, r := range t.rowWrites {
		if r.cell != w.cell && r.site == w.site && r.ended.After(last.ended) {
			last = r
		}
	}
	return last
}
