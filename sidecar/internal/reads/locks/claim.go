package locks

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

// claim says that a member is, was or is to be a table's home. Each claim is an item of its own in
// the settings, so that none can overwrite another.
//
// A member grants locks only while every other claim on the table is retired. Claims are ordered
// by Term, and then by Member. A member that sees a greater claim than its own first stops
// granting, and then retires its own.
type claim struct {
	Table  string `json:"table"`
	Member string `json:"member"`
	Term   int    `json:"term"`
	// Started says that the member may have granted under this claim, and Ceiling is above any fence that it gave.
	Started bool  `json:"started,omitempty"`
	Ceiling int64 `json:"ceiling,omitempty"`
	Retired bool  `json:"retired,omitempty"`
}

const claimPrefix = "locks/home/"

type claims []claim

func readClaims(s *store.Store) (all claims, err error) {
	for cursor, more := "", true; more; more = cursor != "" {
		var items []store.Item
		items, cursor, err = s.System().Items(s.Table(store.Settings), cursor)
		if err != nil {
			return nil, err
		}
		for _, item := range items {
			if c := (claim{}); strings.HasPrefix(item.Key, claimPrefix) && json.Unmarshal(item.Value, &c) == nil {
				all = append(all, c)
			}
		}
	}
	return all, nil
}

// save stores claims durably.
func (l *Service) save(ctx context.Context, changed ...claim) error {
	var items []store.Item
	for _, c := range changed {
		value, err := json.Marshal(c)
		if err != nil {
			return err
		}
		items = append(items, store.Item{Key: fmt.Sprintf("%s%q/%s", claimPrefix, c.Table, c.Member), Value: value})
	}
	return l.core.Do(ctx, func(s *core.Session) error {
		if err := s.Store().System().PutItems(s.Store().Table(store.Settings), items); err != nil {
			return err
		}
		items = nil // a retry need only flush
		if err := s.Store().Flush(dbadapter.Durable); err != nil {
			return err
		}
		return l.reload(s)
	})
}

func (all claims) on(table string) claims {
	return slices.DeleteFunc(slices.Clone(all), func(c claim) bool { return c.Table != table })
}

// winner is the greatest claim on a table.
func (all claims) winner(table string) (claim, bool) {
	all = all.on(table)
	if len(all) == 0 {
		return claim{}, false
	}
	return slices.MaxFunc(all, func(a, b claim) int {
		return cmp.Or(cmp.Compare(a.Term, b.Term), strings.Compare(a.Member, b.Member))
	}), true
}

// successor is a claim for a member that beats all on the table.
func (all claims) successor(table, member string) claim {
	next := claim{Table: table, Member: member, Term: 1}
	for _, c := range all.on(table) {
		next.Term, next.Ceiling = max(next.Term, c.Term+1), max(next.Ceiling, c.Ceiling)
	}
	return next
}

// checkMayGrant fails unless a member may grant a table's locks.
func (all claims) checkMayGrant(member, table string) error {
	if winner, _ := all.winner(table); winner.Member != member || winner.Retired {
		return fmt.Errorf("node %q is not the home of table %q; try again", nameOf(member), table)
	}
	for _, c := range all.on(table) {
		if c.Member != member && !c.Retired {
			return fmt.Errorf("the home of table %q is moving, and node %q has yet to give it up; if that node is gone for good, run rowcast home %s %s --force",
				table, nameOf(c.Member), table, nameOf(member))
		}
	}
	return nil
}

// retire gives up this node's claim on a table, which reload has stopped granting.
func (l *Service) retire(ctx context.Context, table string) error {
	return l.exclusively(ctx, func() error {
		self, all := l.known()
		winner, _ := all.winner(table)
		for _, c := range all.on(table) {
			if c.Member == self && winner.Member != self {
				c.Retired = true
				l.core.Logger.Info("this node no longer grants a table's locks", "table", table, "home", nameOf(winner.Member))
				return l.save(ctx, c)
			}
		}
		return nil
	})
}

// nameOf is the name in a member's key.
func nameOf(member string) string { return member[:max(strings.LastIndexByte(member, '/'), 0)] }

func isNamed(member, name string) bool { return name != "" && strings.EqualFold(nameOf(member), name) }
