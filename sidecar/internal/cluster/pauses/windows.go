// Package pauses says when links and tables replicate: within their windows,
// during a sync, and unless a person has paused them.
package pauses

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/robfig/cron/v3"

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/members"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

//lint:file-ignore SA1019 Package config deprecates these names for other programs. They exist for this file.

// Windows decides which links and tables are paused, and tells the core. It is safe for concurrent
// use.
type Windows struct {
	core   *core.Core
	roster *members.Roster

	mu      sync.Mutex
	windows []window
	paused  []string // names of peers, or everyone
	syncs   map[uint64]*syncing
}

// window is a replication window from the options, and its state at the last review.
type window struct {
	config.Window
	open bool
	// opened is when it last opened, if the node has seen that. opens is when it next will.
	opened, opens time.Time
}

// New returns the windows of a core, for Run to run.
func New(c *core.Core, roster *members.Roster) *Windows {
	w := &Windows{core: c, roster: roster, syncs: map[uint64]*syncing{}}
	askSync.Handle(c.Mesh, w.noteSync)
	w.review()
	c.SetPauses(core.Pauses{Link: func(peer string) bool { return w.Why(peer) != "" }, Table: w.pausesTable})
	return w
}

// reviewTime is the longest that a change of the clock goes unnoticed.
const reviewTime = time.Minute

// Run opens and closes the windows until ctx ends.
func (w *Windows) Run(ctx context.Context) {
	var workers sync.WaitGroup
	defer workers.Wait()
	workers.Go(func() { w.core.Watch(ctx, store.Settings, func(s *core.Session) error { return w.Read(s.Store()) }) })
	for ctx.Err() == nil {
		changed := w.core.Changed()
		select {
		case <-ctx.Done():
		case <-changed:
		case <-time.After(w.review()):
		}
	}
}

// review looks at the clock, and returns when to do so again.
func (w *Windows) review() (again time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	now, again := time.Now(), reviewTime
	var windows []window
	for _, option := range w.core.Config().Schedule.Windows {
		next := at(option, now)
		if i := slices.IndexFunc(w.windows, func(old window) bool { return old.Window == option }); i >= 0 && !next.open {
			next.opened = w.windows[i].opened
		}
		if next.open {
			again = min(again, next.opened.Add(next.Duration).Sub(now))
		} else if !next.opens.IsZero() {
			again = min(again, next.opens.Sub(now))
		}
		windows = append(windows, next)
	}
	if !slices.EqualFunc(windows, w.windows, func(a, b window) bool { return a.Window == b.Window && a.open == b.open }) {
		w.core.ReviewPauses()
	}
	w.windows = windows
	return again
}

// at is how a window stands at a time.
func at(option config.Window, now time.Time) window {
	w := window{Window: option}
	if schedule, err := cron.ParseStandard(option.Cron); err == nil { // the options have been checked
		if opened := schedule.Next(now.Add(-option.Duration)); !opened.IsZero() && !opened.After(now) {
			w.open, w.opened = true, opened
		}
		w.opens = schedule.Next(now)
	}
	return w
}

// shut reports whether some windows apply, and none of them is open. w.mu is held.
func (w *Windows) shut(applies func(config.Window) bool) (shut bool) {
	for _, window := range w.windows {
		if applies(window.Window) {
			shut = !window.open
			if !shut {
				break
			}
		}
	}
	return shut
}

// Why gives the reason why this node has paused the link to a peer, or nothing if it has not.
func (w *Windows) Why(peer string) string {
	w.mu.Lock()
	defer w.mu.Unlock()
	if slices.Contains(w.paused, peer) || slices.Contains(w.paused, everyone) {
		return "paused"
	}
	syncs := slices.ContainsFunc(slices.Collect(maps.Values(w.syncs)), func(s *syncing) bool { return s.peer == peer || s.peer == everyone })
	if !syncs && w.shut(func(window config.Window) bool { return window.HasPeer(peer) }) {
		return "outside its window"
	}
	return ""
}

func (w *Windows) pausesTable(local, shared string) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.shut(func(window config.Window) bool { return window.HasTable(local) || window.HasTable(shared) })
}

// Status describes the windows as jobs that run while they are open.
func (w *Windows) Status() (all []api.Schedule) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, window := range w.windows {
		name := "peer " + window.Peer
		if window.Peer == "" {
			name = "table " + window.Table
		}
		all = append(all, api.Schedule{Name: fmt.Sprintf("%s window for %s", window.Duration, name), When: window.Cron, Running: window.open, Last: window.opened, Next: window.opens})
	}
	return all
}
