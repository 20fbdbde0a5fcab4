package tablecache

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/queue"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

// This file is a full copy's record of its caches, by which it tells each of them which rows
// have changed.

// subscription is a cache as its source knows it. Service.mu guards the fields that change.
type subscription struct {
	cache          wire.NodeID
	session        *core.Session
	table          *store.Table
	name           string
	layout, theirs *cut.Layout
	// captureGaps is the table's count of them when the cache subscribed. Another gap ends the
	// subscription, since writes during a gap cause no invalidations.
	captureGaps int
	expiry      *time.Timer
	wake        chan struct{}

	notify bool
	// watched has hashes of the keys that the cache may have. Nil stands for all keys.
	watched map[uint64]struct{}
	pending map[dbadapter.Key]struct{}
	changes int
}

func hashKey(key dbadapter.Key) uint64 { return xxh3.HashString(string(key)) }

func (sv *Service) subscribe(ctx context.Context, from rpc.Node, r subscribeRequest) (answer subscribeAnswer, err error) {
	theirs, err := cut.DecodeLayout(r.Layout)
	if err != nil {
		return answer, err
	}
	err = sv.core.Do(ctx, func(s *core.Session) (err error) {
		t := sv.shared(s, r.tableRef)
		if !sv.serves(s, t) {
			return errNoCompleteCopy
		}
		if how, keyed := t.Mismatch(theirs, r.Key); !keyed {
			return errors.New("it finds that the cache " + how)
		}
		id := rand.Uint64()
		answer.Rows, err = s.Store().Rows().Estimate(t)
		if err != nil {
			return err
		}
		answer.ID, answer.Layout = id, t.Layout().Encoded
		sv.mu.Lock()
		defer sv.mu.Unlock()
		sv.subscriptions[id] = &subscription{
			cache: from.ID, session: s, table: t, name: t.Name(), layout: t.Layout(), theirs: theirs, captureGaps: t.CaptureGap().Count, notify: r.Notify,
			wake: make(chan struct{}, 1), watched: map[uint64]struct{}{}, pending: map[dbadapter.Key]struct{}{},
			expiry: time.AfterFunc(2*(pollTime+answerTime), func() {
				sv.mu.Lock()
				defer sv.mu.Unlock()
				sv.end(id)
			}),
		}
		return nil
	})
	return answer, err
}

// end ends a subscription. The caller has locked mu.
func (sv *Service) end(id uint64) {
	if sub := sv.subscriptions[id]; sub != nil {
		delete(sv.subscriptions, id)
		sub.expiry.Stop()
		queue.Signal(sub.wake)
	}
}

func (sv *Service) subscription(id uint64, from rpc.Node) (*subscription, error) {
	sv.mu.Lock()
	defer sv.mu.Unlock()
	if sub := sv.subscriptions[id]; sub != nil && sub.cache == from.ID {
		return sub, nil
	}
	return nil, errUnsubscribed
}

// serve runs f as Core.Do does. It fails with errUnsubscribed if the session, the table or its
// columns are no longer those that the cache subscribed to.
func (sv *Service) serve(ctx context.Context, sub *subscription, f func(*core.Session) error) error {
	return sv.core.Do(ctx, func(s *core.Session) error {
		if t := sub.table; s != sub.session || s.Store().Table(sub.name) != t || t.Layout().ID != sub.layout.ID || t.CaptureGap().Count != sub.captureGaps || !sv.serves(s, t) {
			return errUnsubscribed
		}
		return f(s)
	})
}

// watch has the cache told when a key's row changes. Call it with mu locked, in the same
// Core.Do that read the row, or a change could fall between the two.
func (sub *subscription) watch(key dbadapter.Key) {
	if len(sub.watched) >= watchedMax {
		sub.watched = nil
	} else if sub.notify && sub.watched != nil {
		sub.watched[hashKey(key)] = struct{}{}
	}
}

// observe has each commit of a new session traced for the planner and turned into
// invalidations. It ends the subscriptions of the last session.
func (sv *Service) observe(s *core.Session) {
	s.Store().Subscribe(func(c store.Commit) {
		for i := range c.Cut.Deltas {
			if d := &c.Cut.Deltas[i]; s.Store().Table(d.Table) != nil && !s.Store().Table(d.Table).IsSystem() {
				sv.traceWrites(s.Store().Name(), d)
				sv.invalidate(d, c.LacksRows)
			}
		}
	})
	sv.mu.Lock()
	defer sv.mu.Unlock()
	for id := range sv.subscriptions {
		sv.end(id)
	}
}

// invalidate queues the keys of a delta for the caches that watch them. If the delta does not
// list all the rows that changed, it ends the table's subscriptions.
func (sv *Service) invalidate(d *cut.Delta, incomplete bool) {
	sv.mu.Lock()
	defer sv.mu.Unlock()
	for id, sub := range sv.subscriptions {
		if sub.name != d.Table || !sub.notify {
			continue
		}
		for _, section := range d.Sections {
			for i := 0; i < len(section.Records) && len(sub.pending) <= pendingMax; i++ {
				key := section.Records[i].Key
				if _, watched := sub.watched[hashKey(key)]; watched || sub.watched == nil {
					delete(sub.watched, hashKey(key))
					sub.pending[key] = struct{}{}
					sub.changes++
					queue.Signal(sub.wake)
				}
			}
		}
		if incomplete || len(sub.pending) > pendingMax {
			sv.end(id)
		}
	}
}

// invalidations answers a cache's poll as soon as there is something to tell, or after
// pollTime. Each poll keeps the subscription alive.
func (sv *Service) invalidations(ctx context.Context, from rpc.Node, id uint64) (n invalidations, err error) {
	sub, err := sv.subscription(id, from)
	if err != nil {
		return n, err
	}
	pause(ctx, sub.wake, pollTime)
	if err := sv.serve(ctx, sub, func(*core.Session) error { return nil }); err != nil {
		return n, err
	}
	sv.mu.Lock()
	defer sv.mu.Unlock()
	if sv.subscriptions[id] != sub {
		return n, errUnsubscribed
	}
	sub.expiry.Reset(2 * (pollTime + answerTime))
	for key := range sub.pending {
		n.Keys = append(n.Keys, []byte(key))
	}
	clear(sub.pending)
	n.Changes = sub.changes
	return n, nil
}
