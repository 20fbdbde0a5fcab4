package cachesim

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

// The checker knows what the application wrote, and judges by the tables and by what reads return.
//
// Keys below hotKeys are written and read everywhere. absentKey never has a row.
// Cold rows are never written or read, so only a full copy has them. Keys from
// firstFresh on are written by one node, and never deleted.
const (
	hotKeys    = 6
	absentKey  = 50
	firstCold  = 60
	coldKeys   = 8
	firstFresh = 100
	// noticeTime is how long a cache may trust a link that has gone silent, with the trip of its last packet.
	noticeTime = 10*time.Second + 100*time.Millisecond
)

// write is the application's. The empty value is a delete, and no node a row from before rowcast.
type write struct {
	node        *node
	value, over string
}

type history struct {
	writes map[int][]write // by key, the oldest first
	fresh  int
	// held has each node's rows when they were last looked at.
	held map[*node]map[int]string
}

func newHistory() history {
	h := history{writes: map[int][]write{}, fresh: firstFresh, held: map[*node]map[int]string{}}
	for id := range firstCold + coldKeys {
		if id < hotKeys-2 || id >= firstCold {
			h.writes[id] = []write{{value: fmt.Sprint("old ", id)}}
		}
	}
	return h
}

func (h *history) freshKey() int {
	h.fresh++
	return h.fresh - 1
}

func (h *history) has(id int, value string) bool {
	return slices.ContainsFunc(h.writes[id], func(w write) bool { return w.value == value })
}

// final is the table that the writes add up to: the clocks are true, so the last of each key wins.
func (h *history) final() map[int]string {
	rows := map[int]string{}
	for id, writes := range h.writes {
		if value := writes[len(writes)-1].value; value != "" {
			rows[id] = value
		}
	}
	return rows
}

func isFull(rows map[int]string) bool {
	for id := range coldKeys {
		if rows[firstCold+id] == "" {
			return false
		}
	}
	return true
}

// checkAlways checks what no fault excuses.
func (s *sim) checkAlways() {
	h, anywhere, copies := &s.history, map[int]bool{}, 0
	for _, n := range s.nodes {
		rows, before := n.rows(), h.held[n]
		for id, value := range rows {
			anywhere[id] = true
			if !h.has(id, value) {
				s.failf("invented: %s has %q in row %d", n.name, value, id)
			}
		}
		for id := range before {
			// A power failure may undo a row's arrival, but not one that the node wrote or began with.
			own := h.writes[id][0].node == n || n == s.nodes[0] && h.writes[id][0].node == nil
			if rows[id] == "" && own && !n.everCached && !h.has(id, "") {
				s.failf("deleted at a full copy: nobody deleted row %d, and it has gone from %s", id, n.name)
			}
		}
		h.held[n] = rows
		if isFull(rows) {
			copies++
		}
		if before != nil && isFull(rows) != isFull(before) {
			s.count(map[bool]string{true: "full copy taken", false: "full copy dropped"}[isFull(rows)])
		}
	}
	if copies == 0 {
		s.failf("last copy dropped: no node has the whole table")
	}
	for id := firstFresh; id < h.fresh; id++ {
		if !anywhere[id] {
			s.failf("write lost: no node has row %d, from %s", id, h.writes[id][0].value)
		}
	}
}

// judgeRead takes what a cache answered amid faults.
func (s *sim) judgeRead(n *node, id int, value string, began time.Time) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if id == absentKey {
		s.counts["absent key"]++
	}
	if value != "" && !s.history.has(id, value) {
		return fmt.Errorf("invented: %s reads %q in row %d", n.name, value, id)
	}
	own := slices.ContainsFunc(s.history.writes[id], func(w write) bool { return w.node == n && w.value == value })
	if at := n.cutOffAt(); !at.IsZero() && began.Sub(at) > noticeTime && n.settings.Strategy != config.StrategyTTL && n.changed.Before(began) && !own {
		return fmt.Errorf("stale: %s, cut off for %s, serves %q for row %d", n.name, began.Sub(at), value, id)
	}
	return nil
}

// judgeTokenRead demands a write or a later one, unless the reader has changed its source, or has a write of its own to show.
func (s *sim) judgeTokenRead(n *node, subscriptions, id, since int, value string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.counts["read with a token"]++
	for i, w := range s.history.writes[id] {
		if n.subscriptions != subscriptions || w.value == value && (i >= since || w.node == n) {
			return nil
		}
	}
	return fmt.Errorf("stale: %s reads %q in row %d, with a token for %q", n.name, value, id, s.history.writes[id][since].value)
}

// checkQuiet checks a cluster that has had time to settle by itself.
func (s *sim) checkQuiet() {
	final, copies, wanted, replicas := s.history.final(), 0, 0, 1
	for _, n := range s.nodes {
		replicas = max(replicas, n.settings.Replicas)
		if !n.settings.MayCache() {
			wanted++
		}
		if rows := n.rows(); isFull(rows) || !n.settings.MayCache() {
			copies++
			if !maps.Equal(rows, final) {
				s.failf("write lost: the full copy at %s differs: %s", n.name, difference(rows, final))
			}
			s.checkLosers(n)
		} else {
			s.checkCache(n, final)
		}
	}
	if copies > max(wanted, replicas) {
		s.failf("stuck: there are %d full copies, where %d are wanted", copies, max(wanted, replicas))
	}
	ctx, cancel := context.WithTimeout(s.ctx, quietTime)
	defer cancel()
	if _, err := pick(s.dice, s.nodes...).sidecar.waiter.Wait(ctx); err != nil {
		s.failf("stuck: %w", err)
	}
}

func difference(rows, want map[int]string) (text string) {
	for id := range firstFresh + len(want) + len(rows) {
		if rows[id] != want[id] {
			text += fmt.Sprintf("row %d is %q, not %q; ", id, rows[id], want[id])
		}
	}
	return text
}

func (s *sim) checkCache(n *node, final map[int]string) {
	checkRows := func() {
		rows := n.rows()
		if limit := n.settings.MaxRows; limit > 0 && len(rows) > limit || n.settings.Strategy == config.StrategyNone && len(rows) > 0 {
			s.failf("over max_rows: %s has %d rows, under %s and max_rows %d", n.name, len(rows), n.settings.Strategy, limit)
		}
		for id, value := range rows {
			if n.settings.Strategy == config.StrategyInvalidate && value != final[id] {
				s.failf("stale: %s has %q in row %d, not %q", n.name, value, id, final[id])
			}
		}
	}
	checkRows()
	// What it holds comes first, before a miss can evict it.
	ids := append(slices.Sorted(maps.Keys(n.rows())), absentKey, s.history.fresh-1)
	for _, id := range append(ids, s.dice.Perm(hotKeys)...) {
		if value, err := n.sidecar.read(id, false); err != nil {
			s.failf("stuck: %s cannot read row %d: %w", n.name, id, err)
		} else if value != final[id] {
			s.failf("stale: %s reads %q in row %d, not %q", n.name, value, id, final[id])
		}
		checkRows()
	}
}

// checkLosers demands that each value is the final one, was written over by someone who saw it, or is in the conflict log.
func (s *sim) checkLosers(n *node) {
	logged := map[string]bool{}
	s.must(n.sidecar.core.Do(s.ctx, func(session *core.Session) error {
		for cursor := ""; ; {
			conflicts, next, err := session.Store().Conflicts().List(session.Store().Table(goods), cursor)
			for _, c := range conflicts {
				if values := c.Loser.Values(); len(values) > 1 {
					logged[string(values[1].Bytes)] = true
				}
			}
			cursor = next
			if next == "" || err != nil {
				return err
			}
		}
	}))
	for id, writes := range s.history.writes {
		for _, w := range writes[:len(writes)-1] {
			if logged[w.value] {
				s.count("conflict")
			} else if w.value != "" && !slices.ContainsFunc(writes, func(later write) bool { return later.over == w.value }) {
				s.failf("write lost: nobody saw %q in row %d, and the conflict log of %s lacks it", w.value, id, n.name)
			}
		}
	}
}
