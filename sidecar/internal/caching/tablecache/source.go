package tablecache

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/progress"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/callrows"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/queue"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

// A cache subscribes to one full copy, and asks it everything. Any failure ends
// the subscription, and with it the cache's trust in what it holds.
const (
	askKeep      rpc.Method[keeping, version.Vector] = "cache.keep"
	askSubscribe rpc.Method[subscribing, subscribed] = "cache.subscribe"
	askFetch     rpc.Method[fetching, fetched]       = "cache.fetch"
	askWrite     rpc.Method[writing, store.Receipt]  = "cache.write"
	askNews      rpc.Method[uint64, news]            = "cache.news"
)

// about names a table, and the asker's groups that have it.
type about struct {
	Table  string   `json:"table"`
	Groups []string `json:"groups"`
}

// askOffer asks a node what it has of a table. The Report has a vector only if it is a full copy.
var askOffer = progress.ForCache[about, offer](func(a about) string { return a.Table })

// offer is what a node can do for the caches of a table. It is zero if the node does not share the table.
type offer struct {
	candidacy
	// Serves says that its copy is complete.
	Serves bool `json:"serves,omitempty"`
	Lazy   bool `json:"lazy,omitempty"`
}

type keeping struct {
	about
	Have version.Vector `json:"have"`
}

type subscribing struct {
	about
	Layout []byte `json:"layout"`
	Key    []int  `json:"key"`
	// Notify asks to be told when a row that was fetched changes.
	Notify bool `json:"notify,omitempty"`
}

type subscribed struct {
	ID     uint64 `json:"id"`
	Layout []byte `json:"layout"`
	Rows   int64  `json:"rows"`
}

type fetching struct {
	ID   uint64   `json:"id"`
	Keys [][]byte `json:"keys,omitempty"`
	// Tags has, for each key, that of the row which the cache holds, or zero.
	Tags   []uint64 `json:"tags,omitempty"`
	Urgent bool     `json:"urgent,omitempty"`
	// After has writes that the full copy must have first.
	After version.Vector `json:"after,omitempty"`
}

type fetched struct {
	// Rows are those whose tags differ. A key that is in no list has no row.
	Rows callrows.Rows `json:"rows,omitempty"`
	// Same and Later are indexes: of the keys whose tags hold, and of those that did not fit.
	Same  []int `json:"same,omitempty"`
	Later []int `json:"later,omitempty"`
	// Changes is what news.Changes will have reached once all so far has been told.
	Changes   int      `json:"changes,omitempty"`
	Unreached []string `json:"unreached,omitempty"`
	// Behind says that nothing was fetched, since the copy does not cover After yet.
	Behind bool `json:"behind,omitempty"`
}

type writing struct {
	ID    uint64            `json:"id"`
	Rows  callrows.Rows     `json:"rows"`
	Bases []version.Version `json:"bases"`
}

type news struct {
	Keys    [][]byte `json:"keys,omitempty"`
	Changes int      `json:"changes,omitempty"`
}

const (
	// newsTime is how long a request for news waits for some, and answerTime how
	// long any answer may take on its way.
	newsTime   = 5 * time.Second
	answerTime = 5 * time.Second
	// coverTime is how long a full copy waits for writes that the asker has seen.
	coverTime = 2 * time.Second
	// A subscriber to more keys than watchedMax is told of every key. One with more
	// than untoldMax waiting loses its subscription, and so checks everything.
	watchedMax = 1 << 18
	untoldMax  = 1 << 14
)

var (
	errLapsed    = errors.New("the subscription has ended")
	errUnfit     = errors.New("it has no complete copy of the table to offer")
	errMalformed = callrows.ErrMalformed
)

// subscription is a cache as its full copy knows it. Service.mu guards what changes.
type subscription struct {
	cache          wire.NodeID
	session        *core.Session
	table          *store.Table
	name           string
	layout, theirs *cut.Layout
	losses         int // of the table's triggers: no news tells of what changed meanwhile
	expiry         *time.Timer
	wake           chan struct{}

	notify bool
	// watched has hashes of the keys that the cache may hold. It is nil for all keys.
	watched map[uint64]struct{}
	untold  map[dbadapter.Key]struct{}
	changes int
}

func hashKey(key dbadapter.Key) uint64 { return xxh3.HashString(string(key)) }

// tagOf is never zero, and changes whenever a row does. A version alone would not: a
// migration changes rows under theirs, at the full copy or at the cache.
func tagOf(v version.Version, row dbadapter.Row) uint64 {
	if v.IsBaseline() {
		return xxh3.Hash(row) | 1
	}
	return xxh3.HashSeed(row, xxh3.Hash(v.Append(nil))) | 1
}

func (sv *Service) serveCaches() {
	m := sv.core.Mesh
	askOffer.Handle(m, sv.offer)
	askKeep.Handle(m, sv.keep)
	askSubscribe.Handle(m, sv.subscribe)
	askFetch.Handle(m, sv.fetch)
	askWrite.Handle(m, sv.write)
	askNews.Handle(m, sv.news)
	askTrace.Handle(m, sv.recentWrites)
}

// shared finds a user's table, if it is in one of the asker's groups.
func (sv *Service) shared(s *core.Session, a about) *store.Table {
	t := s.Store().Table(a.Table)
	if t == nil || t.IsSystem() || !slices.ContainsFunc(sv.core.GroupsOf(t.Def().Name), func(g string) bool { return slices.Contains(a.Groups, g) }) {
		return nil
	}
	return t
}

// serves reports whether a table is a complete copy that is not about to be dropped.
func (sv *Service) serves(s *core.Session, t *store.Table) bool {
	if t == nil || !t.FitToRead() {
		return false
	}
	// A recovery that waits for another full copy may wait for ever, and the caches have no other.
	if t.InCaptureGap() && (t.CaptureGap().Restoring || sv.recovering(s) != "") {
		return false
	}
	c := sv.table(t.Name())
	return c == nil || c.custody.Keeps()
}

func (sv *Service) offer(ctx context.Context, _ rpc.Node, a about) (report progress.Report, o offer, err error) {
	err = sv.core.Do(ctx, func(s *core.Session) error {
		report = progress.ReportOn(s)
		if t := sv.shared(s, a); t != nil {
			sv.describeCandidacy(&o, t)
			o.Serves = sv.serves(s, t)
			if o.Full {
				// A copy that is still being made counts for all that it is bound to receive.
				report.Have[a.Table] = t.Vector().Join(t.InitialCopyTarget())
			}
		}
		return nil
	})
	return report, o, err
}

// keep vouches for this node's copy, and answers with what it has on disk.
func (sv *Service) keep(ctx context.Context, _ rpc.Node, k keeping) (have version.Vector, err error) {
	err = sv.core.Await(ctx, func(s *core.Session) (bool, error) {
		t := sv.shared(s, k.about)
		if !sv.serves(s, t) || t.InCaptureGap() || t.Parked() > 0 {
			return false, errUnfit
		}
		if !s.Laziness().Want(t, k.Have) {
			return false, nil
		}
		have = t.Vector().Join(nil)
		return true, s.Store().Flush(dbadapter.Durable)
	})
	return have, err
}

func (sv *Service) subscribe(ctx context.Context, from rpc.Node, r subscribing) (answer subscribed, err error) {
	theirs, err := cut.DecodeLayout(r.Layout)
	if err != nil {
		return answer, err
	}
	err = sv.core.Do(ctx, func(s *core.Session) (err error) {
		t := sv.shared(s, r.about)
		if !sv.serves(s, t) {
			return errUnfit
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
			cache: from.ID, session: s, table: t, name: t.Name(), layout: t.Layout(), theirs: theirs, losses: t.CaptureGap().Count, notify: r.Notify,
			wake: make(chan struct{}, 1), watched: map[uint64]struct{}{}, untold: map[dbadapter.Key]struct{}{},
			expiry: time.AfterFunc(2*(newsTime+answerTime), func() {
				sv.mu.Lock()
				defer sv.mu.Unlock()
				sv.end(id)
			}),
		}
		return nil
	})
	return answer, err
}

// end is called with mu held.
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
	return nil, errLapsed
}

// serve runs f as Core.Do does, if the subscription's table is as it was.
func (sv *Service) serve(ctx context.Context, sub *subscription, f func(*core.Session) error) error {
	return sv.core.Do(ctx, func(s *core.Session) error {
		if t := sub.table; s != sub.session || s.Store().Table(sub.name) != t || t.Layout().ID != sub.layout.ID || t.CaptureGap().Count != sub.losses || !sv.serves(s, t) {
			return errLapsed
		}
		return f(s)
	})
}

// watch is called with mu held, in the same Core.Do that read the row.
func (sub *subscription) watch(key dbadapter.Key) {
	if len(sub.watched) >= watchedMax {
		sub.watched = nil
	} else if sub.notify && sub.watched != nil {
		sub.watched[hashKey(key)] = struct{}{}
	}
}

// observe has a session's commits traced, and told to the subscribers.
func (sv *Service) observe(s *core.Session) {
	s.Store().Subscribe(func(c store.Commit) {
		for i := range c.Cut.Deltas {
			if d := &c.Cut.Deltas[i]; s.Store().Table(d.Table) != nil && !s.Store().Table(d.Table).IsSystem() {
				sv.noteWrites(s.Store().Name(), d)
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

func (sv *Service) invalidate(d *cut.Delta, incomplete bool) {
	sv.mu.Lock()
	defer sv.mu.Unlock()
	for id, sub := range sv.subscriptions {
		if sub.name != d.Table || !sub.notify {
			continue
		}
		for _, section := range d.Sections {
			for i := 0; i < len(section.Records) && len(sub.untold) <= untoldMax; i++ {
				key := section.Records[i].Key
				if _, watched := sub.watched[hashKey(key)]; watched || sub.watched == nil {
					delete(sub.watched, hashKey(key))
					sub.untold[key] = struct{}{}
					sub.changes++
					queue.Signal(sub.wake)
				}
			}
		}
		if incomplete || len(sub.untold) > untoldMax {
			sv.end(id)
		}
	}
}

func (sv *Service) news(ctx context.Context, from rpc.Node, id uint64) (n news, err error) {
	sub, err := sv.subscription(id, from)
	if err != nil {
		return n, err
	}
	pause(ctx, sub.wake, newsTime)
	if err := sv.serve(ctx, sub, func(*core.Session) error { return nil }); err != nil {
		return n, err
	}
	sv.mu.Lock()
	defer sv.mu.Unlock()
	if sv.subscriptions[id] != sub {
		return n, errLapsed
	}
	sub.expiry.Reset(2 * (newsTime + answerTime))
	for key := range sub.untold {
		n.Keys = append(n.Keys, []byte(key))
	}
	clear(sub.untold)
	n.Changes = sub.changes
	return n, nil
}

func (sv *Service) fetch(ctx context.Context, from rpc.Node, r fetching) (answer fetched, err error) {
	sub, err := sv.subscription(r.ID, from)
	if err != nil {
		return answer, err
	}
	if len(r.After) > 0 {
		if covered, err := sv.current.Cover(ctx, sub.name, r.After, coverTime); !covered {
			return fetched{Behind: true}, err
		}
	}
	var unreached []string
	if r.Urgent {
		reach, err := sv.current.Refresh(ctx, sub.name)
		unreached = reach.Unreached
		if err != nil {
			return answer, err
		}
	}
	err = sv.serve(ctx, sub, func(s *core.Session) error {
		keys, index := make([]dbadapter.Key, len(r.Keys)), make(map[dbadapter.Key]int, len(r.Keys))
		for i, key := range r.Keys {
			if len(r.Tags) != len(r.Keys) || !dbadapter.Row(key).Holds(len(sub.table.Def().Key)) {
				return errMalformed
			}
			keys[i], index[dbadapter.Key(key)] = dbadapter.Key(key), i
		}
		delta, rest, err := s.Store().Rows().Export(sub.table, keys)
		if err != nil {
			return err
		}
		answer = fetched{Unreached: unreached}
		var changed []store.VersionedRow
		for _, row := range callrows.OfDelta(delta) {
			if row.Version.Erased {
				continue
			}
			if i := index[row.Key]; r.Tags[i] == tagOf(row.Version, row.Row) {
				answer.Same = append(answer.Same, i)
			} else {
				changed = append(changed, row)
			}
		}
		answer.Rows = callrows.Encode(sub.layout, changed...)
		for _, key := range rest {
			answer.Later = append(answer.Later, index[key])
		}
		sv.mu.Lock()
		defer sv.mu.Unlock()
		if sv.subscriptions[r.ID] != sub {
			return errLapsed
		}
		for _, key := range keys {
			sub.watch(key)
		}
		answer.Changes = sub.changes
		return nil
	})
	return answer, err
}

// write answers once a cache's writes are on disk here.
func (sv *Service) write(ctx context.Context, from rpc.Node, r writing) (answer store.Receipt, err error) {
	sub, err := sv.subscription(r.ID, from)
	if err != nil {
		return answer, err
	}
	rows, err := r.Rows.Decode(sub.theirs)
	if err != nil || len(r.Bases) != len(rows) {
		return answer, errMalformed
	}
	writes := make([]store.Write, len(rows))
	var bases version.Vector
	for i, row := range rows {
		w := &writes[i]
		w.VersionedRow, w.Base = row, r.Bases[i]
		if w.Base.Seq > 0 {
			bases.Add(w.Base.Dot())
		}
	}
	// What they replaced should come first, but may have been lost with its node.
	if _, err := sv.current.Cover(ctx, sub.name, bases, coverTime); err != nil {
		return answer, err
	}
	err = sv.serve(ctx, sub, func(s *core.Session) (err error) {
		if answer.Became == nil {
			receipt, err := s.Store().Caches().Accept(sub.table, writes)
			if err != nil {
				return err
			}
			answer = receipt
			sv.mu.Lock()
			for i := range writes {
				delete(sub.untold, writes[i].Key) // the answer is its news
				sub.watch(writes[i].Key)
			}
			sv.mu.Unlock()
		}
		return s.Store().Flush(dbadapter.Durable)
	})
	return answer, err
}
