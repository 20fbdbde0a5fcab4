package audit

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/digest"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/host/callrows"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

// side is one end of a pair.
type side int

const (
	here  side = 0
	there side = 1
)

func (s side) other() side { return 1 - s }

// pair compares this node's copy of a table with a neighbour's.
type pair struct {
	core  *core.Core
	table string
	def   *dbadapter.Table // this node's
	ends  [2]end
	pace  pace

	differs bool // some range does
	// lagging says that an end has failed to catch up, and is no longer waited for.
	lagging bool
}

type end struct {
	rpc.Node
	copy   uint64
	layout *cut.Layout
	// rows counts the copy's rows, and before those that opening.Before covers.
	rows, before int64
	neighbours   int
}

// pace is how many times as long as it has worked an audit then rests.
type pace int

const (
	flatOut pace = 0
	gentle  pace = 9
)

func (p pace) rest(ctx context.Context, began time.Time) {
	if p != flatOut {
		pause(ctx, time.Duration(p)*time.Since(began))
	}
}

func pause(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}

// answerTime allows for a request that queues behind a large cut.
const answerTime = 2 * time.Minute

func ask[Request, Answer any](ctx context.Context, p *pair, at side, method rpc.Method[about[Request], Answer], request Request) (Answer, error) {
	ctx, cancel := context.WithTimeout(ctx, answerTime)
	defer cancel()
	answer, err := method.Call(ctx, p.core.Mesh, p.ends[at].ID, about[Request]{p.ends[at].copy, request})
	return answer, p.blame(at, err)
}

func (p *pair) blame(at side, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, errChanged):
		return errChanged
	}
	return fmt.Errorf("node %s: %w", p.ends[at].Name, err)
}

// both does the same at each end, at once.
func both(f func(at side) error) error {
	var g errgroup.Group
	g.Go(func() error { return f(here) })
	g.Go(func() error { return f(there) })
	return g.Wait()
}

// errCache means that a copy is not meant to equal the others.
var errCache = errors.New("the copy is a cache")

func newPair(c *core.Core, table string, peer rpc.Node, pace pace) *pair {
	return &pair{core: c, table: table, pace: pace, ends: [2]end{{Node: c.Mesh.Self(), copy: rand.Uint64()}, {Node: peer, copy: rand.Uint64()}}}
}

// openPair sums both copies, and finds the ranges that differ. The caller closes the pair.
func openPair(ctx context.Context, c *core.Core, table string, peer rpc.Node, pace pace, before version.Vector) (*pair, error) {
	p := newPair(c, table, peer, pace)
	err := p.open(ctx, before)
	if err == nil {
		err = both(func(at side) error { return p.sum(ctx, at) })
	}
	if err == nil {
		err = p.descend(ctx)
	}
	if err != nil {
		p.close(ctx)
		return nil, err
	}
	return p, nil
}

func (p *pair) open(ctx context.Context, before version.Vector) error {
	var rows int64
	var layout *cut.Layout
	err := p.core.Do(ctx, func(s *core.Session) (err error) {
		t := s.Store().Table(p.table)
		if t == nil {
			return errChanged
		}
		p.def, layout = t.Def(), t.Layout()
		rows, err = s.Store().Rows().Estimate(t)
		return err
	})
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, answerTime)
	defer cancel()
	var answers [2]opened
	err = both(func(at side) (err error) {
		e := &p.ends[at]
		answers[at], err = askOpen.Call(ctx, p.core.Mesh, e.ID, opening{e.copy, p.table, p.ends[at.other()].ID, digest.DepthFor(rows), before})
		if err == nil {
			e.neighbours = answers[at].Neighbours
			e.layout, err = cut.DecodeLayout(answers[at].Layout)
		}
		return p.blame(at, err)
	})
	switch {
	case err != nil:
		return err
	case answers[here].Cache || answers[there].Cache:
		return errCache
	case layout.ID != p.ends[here].layout.ID || layout.ID != answers[there].Assumed || p.ends[there].layout.ID != answers[here].Assumed:
		return errChanged
	}
	return nil
}

func (p *pair) close(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 500*time.Millisecond)
	defer cancel()
	for _, e := range p.ends {
		_, _ = askClose.Call(ctx, p.core.Mesh, e.ID, e.copy) // it also expires by itself
	}
}

func (p *pair) sum(ctx context.Context, at side) error {
	for cursor, more := []byte(nil), true; more; more = cursor != nil {
		began := time.Now()
		page, err := ask(ctx, p, at, askSum, cursor)
		if err != nil {
			return err
		}
		cursor, p.ends[at].rows, p.ends[at].before = page.Next, p.ends[at].rows+page.Rows, p.ends[at].before+page.Before
		p.pace.rest(ctx, began)
	}
	return nil
}

func (p *pair) descend(ctx context.Context) (err error) {
	var step descent
	for {
		step, err = ask(ctx, p, here, askDescend, descent{Message: step.Message})
		if err != nil || step.Sums == nil {
			p.differs = step.Differing > 0
			return err
		}
		step, err = ask(ctx, p, there, askDescend, step)
		if err != nil {
			return err
		} else if step.Bits == nil {
			return errMalformed
		}
	}
}

// sameColumns reports whether each copy has all the columns of the other.
func sameColumns(a, b *cut.Layout) bool {
	return len(a.Columns) == len(b.Columns) && !slices.Contains(a.Match(b), -1)
}

func (p *pair) sameColumns() bool { return sameColumns(p.ends[here].layout, p.ends[there].layout) }

// difference is a key under which the ends do not hold the same.
type difference struct {
	key  []byte
	seen [2]store.Observation
	// floor and suspect are each end's, as of the sighting.
	floor   [2]int64
	suspect [2]bool
}

func keysOf(differences []difference) keyList {
	keys := make(keyList, len(differences))
	for i := range differences {
		keys[i] = differences[i].key
	}
	return keys
}

// each visits the differences that no write in flight explains, in batches whose
// rows fit in memory. It may be called again.
func (p *pair) each(ctx context.Context, visit func([]difference) error) error {
	for _, at := range []side{here, there} {
		for cursor, more := []byte(nil), p.differs; more; more = cursor != nil {
			began := time.Now()
			page, err := ask(ctx, p, at, askKeys, cursor)
			if err != nil {
				return err
			}
			cursor = page.Next
			found, err := p.confirm(ctx, page.Keys, func(d *difference) bool { return at == here || !d.seen[here].Exists() })
			for err == nil && len(found) > 0 {
				n := batchLen(found)
				err, found = visit(found[:n]), found[n:]
			}
			if err != nil {
				return err
			}
			p.pace.rest(ctx, began)
		}
	}
	return nil
}

const batchBytes = 2 << 20

func batchLen(differences []difference) (n int) {
	for size := 0; n < len(differences) && size < batchBytes; n++ {
		size += differences[n].seen[here].Bytes + differences[n].seen[there].Bytes
	}
	return n
}

// looksMax ends the chase of rows that the application keeps writing.
const looksMax = 4

// confirm finds the wanted keys that differ in the same way twice, with each end
// catching up with the other in between. That also lets a write to another row
// take effect, such as one that displaces this one by a unique value.
func (p *pair) confirm(ctx context.Context, keys keyList, wanted func(*difference) bool) (confirmed []difference, err error) {
	var doubtful []difference
	for round := 1; len(keys) > 0; round++ {
		looks, err := p.look(ctx, keys)
		if err != nil {
			return nil, err
		}
		earlier := doubtful
		doubtful = nil
		for i, key := range keys {
			d := difference{key: key}
			for at, l := range looks {
				d.seen[at], d.floor[at], d.suspect[at] = l.Seen[i], l.Terms.PurgeFloor, l.Suspect
			}
			switch {
			case alike(d.seen) || !wanted(&d):
			case earlier != nil && earlier[i].seen == d.seen && knows(&looks[here], &looks[there], i) && knows(&looks[there], &looks[here], i):
				confirmed = append(confirmed, d)
			default:
				doubtful = append(doubtful, d)
			}
		}
		keys = keysOf(doubtful)
		if len(keys) == 0 || round == looksMax {
			break
		}
		if err := both(func(at side) error { return p.catchUp(ctx, at, looks[at.other()].Have) }); errors.Is(err, errLagging) {
			p.lagging = true
		} else if err != nil {
			return nil, err
		}
	}
	return confirmed, nil
}

func (p *pair) look(ctx context.Context, keys keyList) (looks [2]look, err error) {
	err = both(func(at side) (err error) {
		looks[at], err = ask(ctx, p, at, askLook, keys)
		if err == nil && len(looks[at].Seen) != len(keys) {
			return errMalformed
		}
		return err
	})
	return looks, err
}

var errLagging = errors.New("the two nodes did not catch up with each other in time")

func (p *pair) catchUp(ctx context.Context, at side, target version.Vector) error {
	if p.lagging {
		return errLagging
	}
	covered, err := ask(ctx, p, at, askCover, target)
	if err == nil && !covered {
		return errLagging
	}
	return err
}

func alike(seen [2]store.Observation) bool {
	a, b := seen[here], seen[there]
	return a.Dropped || b.Dropped || a.Parked == b.Parked && (a.Parked || a.Exists() == b.Exists() && a.Hash == b.Hash)
}

// knows reports whether one end has had what the other holds under a key.
func knows(one, other *look, i int) bool {
	v := other.Seen[i].Version
	if v.IsBaseline() {
		// It may stand for a row from before rowcast, or for a tombstone that is purged.
		return one.Have.CoversAll(other.Terms.Baselines) && one.Have.CoversAll(other.Terms.Purged)
	}
	return v == one.Seen[i].Version || one.Have.Covers(v.Dot())
}

// rows reads both ends' rows. One that is absent, or has changed since it was observed, is nil.
func (p *pair) rows(ctx context.Context, differences []difference) (rows [2][]*store.VersionedRow, err error) {
	var probes [2]cut.Probe
	probes[here], probes[there] = p.probes()
	err = both(func(at side) error {
		values, err := ask(ctx, p, at, askRows, keysOf(differences))
		if err != nil {
			return err
		}
		if len(values) != len(differences) {
			return errMalformed
		}
		rows[at] = make([]*store.VersionedRow, len(differences))
		for i, d := range differences {
			row := callrows.FromValues(p.ends[at].layout, dbadapter.Key(d.key), d.seen[at].Version, values[i])
			if row != nil && probes[at].Hash(row.Row) == d.seen[at].Hash {
				rows[at][i] = row
			}
		}
		return nil
	})
	return rows, err
}

func (p *pair) probes() (mine, theirs cut.Probe) {
	return p.ends[here].layout.Probes(p.ends[there].layout, p.def.Key)
}

// repair has each difference's winner send its row again, and waits for the other
// end to have it. What that replaces goes to the conflict log.
func (p *pair) repair(ctx context.Context, differences []difference, winner func(*difference) side) error {
	if len(differences) == 0 {
		return nil
	}
	rows, err := p.rows(ctx, differences)
	if err != nil {
		return err
	}
	var claims [2][]claim
	for i := range differences {
		d := &differences[i]
		at := winner(d)
		request := claim{Key: d.key, Own: d.seen[at], Other: d.seen[at.other()]}
		if replaced := rows[at.other()][i]; replaced != nil {
			request.Replaced = replaced.Row
		} else if request.Other.Exists() {
			// The losing row has been written since it was observed, so the choice is out of date.
			continue
		}
		claims[at] = append(claims[at], request)
	}
	return both(func(at side) error {
		if claims[at] == nil {
			return nil
		}
		have, err := ask(ctx, p, at, askRepair, claims[at])
		if err != nil {
			return err
		}
		return p.catchUp(ctx, at.other(), have)
	})
}
