package torture

import (
	"slices"
	"testing"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/sidecar/api"
)

// A hearing is a made-up history of one item, and what the cluster made of it. The receipt of each
// write is also its time.
type hearing struct {
	outcome
	transactions []*transaction
}

var theItem = cell{row{items, "1"}, "receipt"}

// newHearing has an insert and two concurrent updates of it, rightly settled.
func newHearing() *hearing {
	h := &hearing{outcome: outcome{purged: true, receipts: map[int64]int64{}, balances: map[int64]int64{}, contents: contents{theItem: 3}, log: map[row][]api.Conflict{}}}
	for id := range int64(accounts) {
		h.balances[id] = openingBalance
	}
	h.write(1, 0)
	h.write(2, 1)
	h.write(3, 1)
	h.logLoser(2)
	return h
}

func (h *hearing) write(receipt, saw int64) *write {
	moment := time.Unix(receipt, 0)
	tx := &transaction{receipt: receipt, began: moment, ended: moment, site: &site{Node: &lab.Node{}}}
	tx.prompt.Store(true)
	tx.writes = []*write{{transaction: tx, cell: theItem, saw: saw}}
	h.transactions, h.receipts[receipt] = append(h.transactions, tx), 1
	return tx.writes[0]
}

func (h *hearing) logLoser(receipt int64) {
	loser := api.Write{Row: api.Row{{Name: "receipt", Value: dbadapter.IntValue(receipt)}}}
	h.log[theItem.row] = append(h.log[theItem.row], api.Conflict{Loser: loser})
}

func TestTheJudgeCatchesEachKindOfLoss(t *testing.T) {
	for _, c := range []struct {
		name  string
		spoil func(*hearing)
		want  check
	}{
		{"nothing is wrong", func(*hearing) {}, ""},
		{"the loser is not logged", func(h *hearing) { clear(h.log) }, vanishedUnlogged},
		{"a receipt is gone", func(h *hearing) { delete(h.receipts, 2) }, receiptLost},
		{"the earlier update won", func(h *hearing) { h.contents[theItem] = 2; h.logLoser(3) }, earlierWon},
		{"the first value is back", func(h *hearing) { h.contents[theItem] = 1; h.logLoser(3) }, valueReturned},
		{"a value from nowhere", func(h *hearing) { h.contents[theItem] = -3 }, valueUnknown},
		{"money from nowhere", func(h *hearing) { h.balances[0]++ }, balancesWrong},
		{"the row is gone", func(h *hearing) { clear(h.contents); h.logLoser(3) }, rowVanished},
		{"a slow update takes a live row with it", func(h *hearing) {
			h.write(4, 3).prompt.Store(false)
			h.logLoser(4)
			clear(h.contents)
		}, rowVanished},
		{"a deleted row is back", func(h *hearing) { h.write(4, 3).deleted = true }, rowReturned},
		{"a slow update from before the delete brings the row back", func(h *hearing) {
			h.write(4, 3).prompt.Store(false)
			h.write(5, 3).deleted = true
			h.contents[theItem] = 4
		}, rowReturned},
		{"a later update beats a delete, which is not logged", func(h *hearing) {
			h.write(4, 3).deleted = true
			h.write(5, 3)
			h.contents[theItem] = 5
		}, vanishedUnlogged},
		{"a slow update is set aside with the purge off", func(h *hearing) {
			h.write(4, 3).deleted = true
			h.write(5, 3).prompt.Store(false)
			h.logLoser(5)
			clear(h.contents)
			h.purged = false
		}, rowVanished},
		{"a slow update after a purged delete is set aside", func(h *hearing) {
			h.write(4, 3).deleted = true
			h.write(5, 3).prompt.Store(false)
			h.logLoser(5)
			clear(h.contents)
		}, ""},
	} {
		h := newHearing()
		c.spoil(h)
		_, findings := h.account(h.transactions)
		caught := slices.ContainsFunc(findings, func(f finding) bool { return f.check == c.want })
		if c.want == "" && len(findings) > 0 || c.want != "" && !caught {
			t.Errorf("%s: the findings are %v, want %q", c.name, findings, c.want)
		}
	}
}
