package torture

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/sidecar/api"
)

// A fate is what became of a write.
type fate string

const (
	final     fate = "final"
	replaced  fate = "replaced" // by a write that had seen it
	logged    fate = "logged"
	destroyed fate = "destroyed" // by a restore, before it left its node
	booked    fate = "booked"    // a transfer that the balances reflect
)

// An outcome is what a quiet cluster holds.
type outcome struct {
	receipts, balances map[int64]int64
	items              map[int64]int64 // the receipt in each
	losers             map[int64]bool  // by receipt
	lostDeletes        map[int64]bool  // by item
	// untimed has the items whose delete was read after its table's triggers were lost, as they
	// are in a restored dump. Such a delete may lose to an earlier write.
	untimed map[int64]bool
}

// judge demands equal tables, and accounts for every write so far.
func (c *cluster) judge() (err error) {
	first := c.sites[0]
	for _, table := range []string{"accounts", "items", "receipts"} {
		want, err := first.db.Table(c.patient(), table)
		c.check(err)
		for _, s := range c.sites[1:] {
			got, err := s.db.Table(c.patient(), table)
			c.check(err)
			if diff := lab.Differ(want, got); diff != "" {
				return fmt.Errorf("%s differs between %s and %s: %s", table, first.Name, s.Name, diff)
			}
		}
	}
	o := outcome{
		receipts: c.receipts(first),
		balances: c.pairs(first, "SELECT id, balance FROM accounts"),
		items:    c.pairs(first, "SELECT id, receipt FROM items"),
		losers:   map[int64]bool{}, lostDeletes: map[int64]bool{}, untimed: map[int64]bool{},
	}
	log, err := ask[api.Conflicts](c, first, "conflicts")
	c.check(err)
	for _, conflict := range log.Conflicts {
		if conflict.Table != "items" {
			continue
		}
		if receipt, ok := conflict.Loser.Row.Get("receipt"); ok {
			o.losers[receipt.Int] = true
		} else if item, ok := conflict.Loser.Key.Get("id"); ok {
			o.lostDeletes[item.Int] = true
			o.untimed[item.Int] = o.untimed[item.Int] || conflict.Kind == "written while triggers were lost"
		}
	}
	c.fates, err = o.account(c.history.all())
	return err
}

func (o outcome) account(writes []*write) (map[fate]int, error) {
	fates, balances, byItem := map[fate]int{}, map[int64]int64{}, map[int64][]*write{}
	for id := range int64(accounts) {
		balances[id] = openingBalance
	}
	for _, w := range writes {
		switch {
		case o.receipts[w.receipt] == 0 && !w.atRisk:
			return nil, fmt.Errorf("%v has vanished, receipt and all", w)
		case o.receipts[w.receipt] == 0:
			fates[destroyed]++
		case w.amount != 0:
			balances[w.from] -= w.amount
			balances[w.to] += w.amount
			fates[booked]++
		default:
			byItem[w.item] = append(byItem[w.item], w)
		}
	}
	if !maps.Equal(balances, o.balances) {
		return nil, fmt.Errorf("the balances are %v, but the transfers come to %v", o.balances, balances)
	}
	for item, receipt := range o.items {
		if !slices.ContainsFunc(byItem[item], func(w *write) bool { return w.receipt == receipt }) {
			return nil, fmt.Errorf("item %d is from transaction %d, whose receipt is missing", item, receipt)
		}
	}
	for item, rivals := range byItem {
		for _, w := range rivals {
			f, err := o.fateOf(w, rivals)
			if err != nil {
				return nil, fmt.Errorf("%v %w; the item has the receipt %d, and its writes were %v", w, err, o.items[item], rivals)
			}
			fates[f]++
		}
	}
	return fates, nil
}

// fateOf accounts for one of the writes to an item. A delete leaves nothing to tell it from another,
// so any insert that ended after it began may have seen it.
func (o outcome) fateOf(w *write, rivals []*write) (fate, error) {
	stands := func(r *write) bool { return o.items[r.item] == r.receipt || r.deleted && o.items[r.item] == 0 }
	// SQLite's clock counts in milliseconds.
	notBefore := func(r *write) bool { return r.ended.Add(time.Millisecond).After(w.began) }
	seen := slices.ContainsFunc(rivals, func(r *write) bool { return r.saw == w.receipt || w.deleted && r.saw == 0 && notBefore(r) })
	switch {
	case !o.untimed[w.item] && !slices.ContainsFunc(rivals, func(r *write) bool { return stands(r) && notBefore(r) }):
		return "", errors.New("lost to an earlier write")
	case stands(w) && seen && !w.deleted:
		return "", errors.New("was replaced, and has come back")
	case stands(w):
		return final, nil
	case seen:
		return replaced, nil
	case o.losers[w.receipt] || w.deleted && o.lostDeletes[w.item]:
		return logged, nil
	}
	return "", errors.New("has vanished unlogged")
}

func TestTheJudgeCatchesEachKindOfLoss(t *testing.T) {
	at := func(receipt, saw int64) *write {
		moment := time.Unix(receipt, 0)
		return &write{receipt: receipt, saw: saw, item: 1, began: moment, ended: moment, site: &site{Node: &lab.Node{}}}
	}
	writes := []*write{at(1, 0), at(2, 1), at(3, 1)}
	for want, spoil := range map[string]func(*outcome){
		"<nil>":                 func(*outcome) {},
		"vanished unlogged":     func(o *outcome) { clear(o.losers) },
		"receipt and all":       func(o *outcome) { delete(o.receipts, 2) },
		"lost to an earlier":    func(o *outcome) { o.items[1] = 2 },
		"has come back":         func(o *outcome) { o.items[1] = 1 },
		"receipt is missing":    func(o *outcome) { o.items[1] = 4 },
		"the transfers come to": func(o *outcome) { o.balances[0]++ },
	} {
		o := outcome{
			receipts: map[int64]int64{1: 1, 2: 1, 3: 1}, balances: map[int64]int64{},
			items: map[int64]int64{1: 3}, losers: map[int64]bool{2: true},
		}
		for id := range int64(accounts) {
			o.balances[id] = openingBalance
		}
		spoil(&o)
		if _, err := o.account(writes); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("the verdict is %v, want %q", err, want)
		}
	}
}
