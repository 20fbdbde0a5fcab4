package tablecache

import (
	"cmp"
	"container/list"
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/caching/demotion"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

// absentMax bounds the keys that are remembered to have no row.
const absentMax = 10_000

// table is a table that is cached here, or may come to be. It lasts while its
// session, columns and settings do.
type table struct {
	*Service
	ctx      context.Context
	stop     context.CancelFunc
	session  *core.Session
	stored   *store.Table
	layout   *cut.Layout
	about    about
	local    string
	settings config.Table
	problem  atomic.Pointer[string]
	// kick asks for a search for a source, and sending is held during a hand-over.
	kick, sending chan struct{}
	// loaded and outdated are the worker's: entries has the table's rows, or they must go.
	loaded, outdated bool
	planned          time.Duration

	// The rest is used only inside Core.Do.
	custody demotion.Copy
	// placed are the members that are to hold the copies of replicas: N.
	placed []string
	// strategy is the one in force since a time, which auto chose for a reason.
	strategy, reason string
	since            time.Duration

	source *source
	// searches counts those for a source that have begun. failure is how number failed ended.
	searches, failed int
	failure          error

	entries      map[dbadapter.Key]*entry
	rows, absent list.List // of *entry, the latest read first
	flights      map[*flight]struct{}
	misses       map[dbadapter.Key]*miss
	// doubted is when a token last made the rows that were fetched before it expire.
	doubted time.Duration
}

// entry is what the cache knows of a key.
type entry struct {
	key dbadapter.Key
	tag uint64 // zero for a key with no row
	// The source that vouched for it, and when.
	source *source
	at     time.Duration
	place  *list.Element
}

// flight is a request on its way. News may overtake the answer, and then marks the key as stale.
type flight struct{ stale map[dbadapter.Key]bool }

// miss is a fetch that readers of one key share.
type miss struct {
	done  chan struct{}
	began time.Duration
	got   result
	err   error
}

type result struct {
	row       api.Row
	asked     bool
	unreached []string
}

func newTable(sv *Service, s *core.Session, t *store.Table, settings config.Table) *table {
	c := &table{
		Service: sv, session: s, stored: t, layout: t.Layout(), about: about{t.Name(), sv.core.GroupsOf(t.Def().Name)}, local: t.Def().Name,
		settings: settings, strategy: settings.Strategy, since: s.Now(), kick: make(chan struct{}, 1), sending: make(chan struct{}, 1),
		entries: map[dbadapter.Key]*entry{}, flights: map[*flight]struct{}{}, misses: map[dbadapter.Key]*miss{},
	}
	if settings.Strategy == config.StrategyAuto {
		c.strategy = config.StrategyPush
		if t.Partial() {
			c.strategy = config.StrategyInvalidate
		}
	}
	c.ctx, c.stop = context.WithCancel(s.Context())
	return c
}

// inherit keeps the order in which rows were read under other settings, and trusts none.
func (c *table) inherit(old *table) {
	for at := old.rows.Back(); at != nil; at = at.Prev() {
		e := at.Value.(*entry)
		c.remember(e.key, e.tag, nil, e.at)
	}
}

// await is Core.Await, for as long as c is the table's worker.
func (c *table) await(ctx context.Context, f func(*store.Store) (bool, error)) error {
	return c.core.Await(ctx, func(s *core.Session) (bool, error) {
		if c.ctx.Err() != nil || s != c.session || s.Store().Table(c.about.Table) != c.stored || c.stored.Layout().ID != c.layout.ID {
			return false, ErrChanged
		}
		return f(s.Store())
	})
}

func (c *table) do(ctx context.Context, f func(*store.Store) error) error {
	return c.await(ctx, func(st *store.Store) (bool, error) { return true, f(st) })
}

func (c *table) listOf(e *entry) *list.List {
	if e.tag == 0 {
		return &c.absent
	}
	return &c.rows
}

func (c *table) forget(key dbadapter.Key) {
	if e := c.entries[key]; e != nil {
		c.listOf(e).Remove(e.place)
		delete(c.entries, key)
	}
}

// remember leaves a key that it knows in its place among the latest read.
func (c *table) remember(key dbadapter.Key, tag uint64, from *source, at time.Duration) {
	e := c.entries[key]
	if e == nil || (e.tag == 0) != (tag == 0) {
		c.forget(key)
		e = &entry{key: key, tag: tag}
		c.entries[key], e.place = e, c.listOf(e).PushFront(e)
	}
	e.tag, e.source, e.at = tag, from, at
	for c.absent.Len() > min(cmp.Or(c.settings.MaxRows, absentMax), absentMax) {
		c.forget(c.absent.Back().Value.(*entry).key)
	}
}

// evict distrusts keys at once, and forgets them once their rows are gone.
func (c *table) evict(st *store.Store, keys []dbadapter.Key) error {
	for _, key := range keys {
		if e := c.entries[key]; e != nil {
			e.source = nil
		}
	}
	if err := st.Caches().Fill(c.stored, nil, keys); err != nil {
		return err
	}
	for _, key := range keys {
		c.forget(key)
	}
	return nil
}

// surplus lists the rows that must go to make room for so many.
func (c *table) surplus(coming int) (keys []dbadapter.Key) {
	over := c.rows.Len() + coming - c.settings.MaxRows
	if c.strategy == config.StrategyNone {
		over = c.rows.Len()
	} else if c.settings.MaxRows == 0 {
		return nil
	}
	for at := c.rows.Back(); at != nil && len(keys) < over; at = at.Prev() {
		keys = append(keys, at.Value.(*entry).key)
	}
	return keys
}

func (c *table) ttl() time.Duration { return cmp.Or(c.settings.TTL, config.DefaultTTL) }

func (c *table) trusts(e *entry) bool {
	switch {
	case e == nil || e.source == nil:
		return false
	case c.strategy == config.StrategyTTL:
		return e.at >= c.doubted && c.session.Now() < e.at+c.ttl()
	}
	return c.strategy == config.StrategyInvalidate && e.source == c.source && e.source.ctx.Err() == nil
}

func (c *table) named(key dbadapter.Key, row dbadapter.Row) api.Row {
	if row == nil {
		return nil
	}
	return core.NamedRow(c.stored, store.VersionedRow{Layout: c.layout, Record: cut.Record{Key: key, Row: row}})
}

func (c *table) read(ctx context.Context, key dbadapter.Key, urgent bool) (got result, err error) {
	if urgent {
		if _, err := c.handOver(ctx); err != nil {
			return got, err
		}
		return c.fetchOne(ctx, key, true)
	}
	for began := c.core.Uptime(); ; {
		var m *miss
		err := c.do(ctx, func(st *store.Store) error {
			if !c.stored.Partial() {
				return ErrChanged
			}
			row, unsent, err := st.Caches().Read(c.stored, key)
			if err != nil {
				return err
			}
			e := c.entries[key]
			if e != nil {
				c.listOf(e).MoveToFront(e.place)
			}
			if unsent || c.trusts(e) && (row == nil) == (e.tag == 0) {
				got.row = c.named(key, row)
				return nil
			}
			m = c.misses[key]
			if m == nil {
				m = c.startMiss(key)
			}
			return nil
		})
		if err != nil || m == nil {
			return got, err
		}
		select {
		case <-ctx.Done():
			return got, ctx.Err()
		case <-m.done:
		}
		// A fetch that began before this read may show an older row than the strategy allows.
		got.asked = true
		if m.err != nil || m.began >= began {
			return m.got, m.err
		}
	}
}

// startMiss fetches a key for whoever waits, even if the first reader gives up.
func (c *table) startMiss(key dbadapter.Key) *miss {
	m := &miss{done: make(chan struct{}), began: c.core.Uptime()}
	c.misses[key] = m
	go func() {
		defer close(m.done)
		ctx, cancel := context.WithTimeout(c.ctx, 3*answerTime)
		defer cancel()
		m.got, m.err = c.fetchOne(ctx, key, false)
		if m.err != nil && c.ctx.Err() != nil {
			m.err = ErrChanged
		}
		_ = c.do(c.ctx, func(*store.Store) error { // it fails only once nobody looks there
			delete(c.misses, key)
			return nil
		})
	}()
	return m
}

var errAgain = errors.New("the row was evicted while it was being checked")

func (c *table) fetchOne(ctx context.Context, key dbadapter.Key, urgent bool) (got result, err error) {
	for tries := 1; ; tries++ {
		from, err := c.awaitSource(ctx)
		if err != nil {
			return got, err
		}
		var foreign uint64 // the tag of a row that came with other columns than this node's
		answer, err := c.fetch(ctx, from, []dbadapter.Key{key}, urgent, func(st *store.Store, rows []store.VersionedRow, same bool) error {
			local, unsent, err := st.Caches().Read(c.stored, key)
			got.row = nil
			switch {
			case err != nil:
			case unsent && !urgent, same && local != nil:
				got.row = c.named(key, local)
			case same:
				c.forget(key)
				return errAgain
			case len(rows) > 0:
				var row store.VersionedRow
				row, err = st.Caches().Admit(c.stored, rows[0])
				if row.Layout.ID != c.layout.ID {
					foreign = tagOf(row.Version, row.Row)
				}
				got.row = core.NamedRow(c.stored, row)
			}
			return err
		})
		if err == nil && foreign != 0 {
			got.row, err = c.asStored(ctx, key, foreign, got.row)
		}
		got.asked, got.unreached = true, answer.Unreached
		if err == nil || tries == 3 || from.ctx.Err() == nil && err != errAgain {
			return got, err
		}
	}
}

// asStored gives a row that was just fetched as the next read will show it, if the table kept it.
func (c *table) asStored(ctx context.Context, key dbadapter.Key, tag uint64, row api.Row) (api.Row, error) {
	err := c.do(ctx, func(st *store.Store) error {
		local, unsent, err := st.Caches().Read(c.stored, key)
		if e := c.entries[key]; local != nil && !unsent && e != nil && e.tag == tag {
			row = c.named(key, local)
		}
		return err
	})
	return row, err
}

// fly runs f with a flight for keys.
func (c *table) fly(ctx context.Context, keys []dbadapter.Key, prepare func(), f func(*flight) error) error {
	fl := &flight{stale: make(map[dbadapter.Key]bool, len(keys))}
	for _, key := range keys {
		fl.stale[key] = false
	}
	err := c.do(ctx, func(*store.Store) error {
		// Two answers for one key may land in either order, so neither is trusted.
		for other := range c.flights {
			for _, key := range keys {
				if _, both := other.stale[key]; both {
					other.stale[key], fl.stale[key] = true, true
				}
			}
		}
		c.flights[fl] = struct{}{}
		prepare()
		return nil
	})
	if err != nil {
		return err
	}
	defer c.do(c.ctx, func(*store.Store) error {
		delete(c.flights, fl)
		return nil
	})
	return f(fl)
}

// fetch brings keys level with a source. use, if not nil, sees the answer for a single key.
func (c *table) fetch(ctx context.Context, from *source, keys []dbadapter.Key, urgent bool, use func(st *store.Store, rows []store.VersionedRow, same bool) error) (answer fetched, err error) {
	request, began := fetching{ID: from.id, Urgent: urgent, Tags: make([]uint64, len(keys))}, c.core.Uptime()
	prepare := func() {
		for i, key := range keys {
			request.Keys = append(request.Keys, []byte(key))
			if c.entries[key] != nil {
				request.Tags[i] = c.entries[key].tag
			}
		}
	}
	err = c.fly(ctx, keys, prepare, func(fl *flight) (err error) {
		answer, err = call(ctx, c, from, askFetch, request)
		if err != nil {
			return err
		}
		rows, err := answer.Rows.Decode(from.layout)
		if err != nil {
			return err
		}
		return c.do(ctx, func(st *store.Store) error {
			if c.source != from {
				return errLapsed
			}
			if use != nil {
				if err := use(st, rows, len(answer.Same) > 0); err != nil {
					return err
				}
			}
			return c.land(st, fl, request, answer, rows, began)
		})
	})
	return answer, err
}

// land stores what a fetch brought, but for the keys that news has overtaken.
func (c *table) land(st *store.Store, fl *flight, request fetching, answer fetched, rows []store.VersionedRow, began time.Duration) error {
	tags, kept := map[dbadapter.Key]uint64{}, map[dbadapter.Key]bool{}
	for _, key := range request.Keys {
		tags[dbadapter.Key(key)] = 0
	}
	for n, i := range append(answer.Same, answer.Later...) {
		if i < 0 || i >= len(request.Keys) {
			return errMalformed
		}
		key := dbadapter.Key(request.Keys[i])
		if e := c.entries[key]; n < len(answer.Same) && e != nil && e.tag == request.Tags[i] {
			tags[key], kept[key] = e.tag, true
		} else {
			delete(tags, key)
		}
	}
	var fill []store.VersionedRow
	var gone []dbadapter.Key
	coming := 0
	for _, r := range rows {
		e := c.entries[r.Key]
		isNew, noRoom := e == nil || e.tag == 0, c.strategy == config.StrategyNone || coming > 0 && coming == c.settings.MaxRows
		if _, err := st.Caches().Admit(c.stored, r); err != nil || fl.stale[r.Key] || noRoom {
			fl.stale[r.Key] = true
			continue
		}
		if isNew {
			coming++
		}
		fill, tags[r.Key], kept[r.Key] = append(fill, r), tagOf(r.Version, r.Row), true
	}
	for key := range tags {
		if e := c.entries[key]; !kept[key] && e != nil && e.tag != 0 {
			gone = append(gone, key)
		}
	}
	// A row that was only being checked may be the one to make room.
	for _, key := range c.surplus(coming) {
		gone = append(gone, key)
		delete(tags, key)
	}
	fill = slices.DeleteFunc(fill, func(r store.VersionedRow) bool { return tags[r.Key] == 0 })
	if err := st.Caches().Fill(c.stored, fill, gone); err != nil {
		return err
	}
	for _, key := range gone {
		c.forget(key)
	}
	for key, tag := range tags {
		if !fl.stale[key] && c.strategy != config.StrategyNone {
			c.remember(key, tag, c.source, began)
		} else if e := c.entries[key]; e != nil {
			e.source = nil
		}
	}
	return nil
}
