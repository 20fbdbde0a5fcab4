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

// end names one of the two nodes of a pair: this one, or the neighbour.
type end int

const (
	here  end = 0
	there end = 1
)

func (s end) other() end { return 1 - s }

// pair compares this node's copy of a table with a neighbour's.
type pair struct {
	core  *core.Core
	table string
	def   *dbadapter.Table // this node's
	ends  [2]endState
	pace  pace

	// differs says that at least one range of keys differs.
	differs bool
	// lagging says that an end has failed to catch up, and is no longer waited for.
	lagging bool
}

// endState is what a pair knows of one end.
type endState struct {
	rpc.Node
	copy   uint64
	layout *cut.Layout
	// rows counts the copy's rows, and before those that openRequest.Before covers.
	rows, before int64
	neighbours   int
}

// answerTime allows for a request that queues behind a large cut.
const answerTime = 2 * time.Minute

func ask[Request, Answer any](ctx context.Context, p *pair, at end, method rpc.Method[copyRequest[Request], Answer], request Request) (Answer, error) {
	ctx, cancel := context.WithTimeout(ctx, answerTime)
	defer cancel()
	answer, err := method.Call(ctx, p.core.Mesh, p.ends[at].ID, copyRequest[Request]{p.ends[at].copy, request})
	return answer, p.nameNode(at, err)
}

// nameNode adds to an error the node that it came from.
func (p *pair) nameNode(at end, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, errChanged):
		return errChanged
	}
	return fmt.Errorf("node %s: %w", p.ends[at].Name, err)
}

// both does the same at each end, at once.
func both(f func(at end) error) error {
	var g errgroup.Group
	g.Go(func() error { return f(here) })
	g.Go(func() error { return f(there) })
	return g.Wait()
}

// errCache means that one end only caches the table, so its rows are not meant to equal the
// other's.
var errCache = errors.New("the copy is a cache")

func newPair(c *core.Core, table string, peer rpc.Node, pace pace) *pair {
	return &pair{core: c, table: table, pace: pace, ends: [2]endState{{Node: c.Mesh.Self(), copy: rand.Uint64()}, {Node: peer, copy: rand.Uint64()}}}
}

// openPair sums both copies, and finds the ranges that differ. The caller closes the pair.
func openPair(ctx context.Context, c *core.Core, table string, peer rpc.Node, pace pace, before version.Vector) (*pair, error) {
	p := newPair(c, table, peer, pace)
	err := p.open(ctx, before)
	if err == nil {
		err = both(func(at end) error { return p.sum(ctx, at) })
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
	var answers [2]openAnswer
	err = both(func(at end) (err error) {
		e := &p.ends[at]
		answers[at], err = askOpen.Call(ctx, p.core.Mesh, e.ID, openRequest{e.copy, p.table, p.ends[at.other()].ID, digest.DepthFor(rows), before})
		if err == nil {
			e.neighbours = answers[at].Neighbours
			e.layout, err = cut.DecodeLayout(answers[at].Layout)
		}
		return p.nameNode(at, err)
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
		// A copy that is not closed expires by itself.
		_, _ = askClose.Call(ctx, p.core.Mesh, e.ID, e.copy)
	}
}

func (p *pair) sum(ctx context.Context, at end) error {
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

// descend carries the messages of package digest between the ends, until this one has no more
// sums.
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

// rows reads both ends' rows. One that is absent, or has changed since it was observed, is nil.
func (p *pair) rows(ctx context.Context, differences []difference) (rows [2][]*store.VersionedRow, err error) {
	var probes [2]cut.Probe
	probes[here], probes[there] = p.probes()
	err = both(func(at end) error {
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

// repair has each difference's winner write its row again, and waits for the other end to
// receive it. The row that this replaces goes to the conflict log.
func (p *pair) repair(ctx context.Context, differences []difference, winner func(*difference) end) error {
	if len(differences) == 0 {
		return nil
	}
	rows, err := p.rows(ctx, differences)
	if err != nil {
		return err
	}
	var requests [2][]repairRequest
	for i := range differences {
		d := &differences[i]
		at := winner(d)
		request := repairRequest{Key: d.key, Own: d.seen[at], Other: d.seen[at.other()]}
		if replaced := rows[at.other()][i]; replaced != nil {
			request.Replaced = replaced.Row
		} else if request.Other.Exists() {
			// The losing row has been written since it was observed, so the choice is out of date.
			continue
		}
		requests[at] = append(requests[at], request)
	}
	return both(func(at end) error {
		if requests[at] == nil {
			return nil
		}
		have, err := ask(ctx, p, at, askRepair, requests[at])
		if err != nil {
			return err
		}
		return p.catchUp(ctx, at.other(), have)
	})
}

// fetch visits the neighbour's rows and tombstones under keys, a piece at a time.
func (p *pair) fetch(ctx context.Context, keys keyList, visit func([]store.VersionedRow) error) error {
	for len(keys) > 0 {
		page, err := ask(ctx, p, there, askExport, keys)
		if err != nil {
			return err
		}
		rows, err := page.Decode()
		if err != nil {
			return err
		}
		if err := visit(rows); err != nil {
			return err
		}
		keys = page.Rest
	}
	return nil
}

// hasMoreColumns reports whether a has a column that b lacks.
func hasMoreColumns(a, b *cut.Layout) bool { return slices.Contains(b.Match(a), -1) }
