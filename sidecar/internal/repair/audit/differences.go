package audit

import (
	"context"
	"errors"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// This file narrows the ranges that differ down to rows, and tells a real difference from a
// write that is still on its way.

// difference is a key under which the two ends do not have the same row.
type difference struct {
	key  []byte
	seen [2]store.Observation
	// purgeFloor and inCaptureGap are each end's, at the time that seen was read.
	purgeFloor   [2]int64
	inCaptureGap [2]bool
}

func keysOf(differences []difference) keyList {
	keys := make(keyList, len(differences))
	for i := range differences {
		keys[i] = differences[i].key
	}
	return keys
}

// each visits the differences that are not explained by a write on its way, in batches whose
// rows fit in memory. It may be called again.
func (p *pair) each(ctx context.Context, visit func([]difference) error) error {
	for _, at := range []end{here, there} {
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

// observationsMax bounds how often a key is observed. A row that the application keeps writing
// never looks the same twice.
const observationsMax = 4

// confirm returns the wanted keys that really differ. A row may differ only because a write is
// on its way, so a difference counts once it has been observed twice, unchanged, with each end
// catching up with the other in between. That also gives writes to other rows time to take
// effect, such as one that displaces this row by taking its unique value.
func (p *pair) confirm(ctx context.Context, keys keyList, wanted func(*difference) bool) (confirmed []difference, err error) {
	var unconfirmed []difference
	for round := 1; len(keys) > 0; round++ {
		observed, err := p.observe(ctx, keys)
		if err != nil {
			return nil, err
		}
		earlier := unconfirmed
		unconfirmed = nil
		for i, key := range keys {
			d := difference{key: key}
			for at, l := range observed {
				d.seen[at], d.purgeFloor[at], d.inCaptureGap[at] = l.Seen[i], l.SyncState.PurgeFloor, l.InCaptureGap
			}
			switch {
			case alike(d.seen) || !wanted(&d):
			case earlier != nil && earlier[i].seen == d.seen && hasReceived(&observed[here], &observed[there], i) && hasReceived(&observed[there], &observed[here], i):
				confirmed = append(confirmed, d)
			default:
				unconfirmed = append(unconfirmed, d)
			}
		}
		keys = keysOf(unconfirmed)
		if len(keys) == 0 || round == observationsMax {
			break
		}
		if err := both(func(at end) error { return p.catchUp(ctx, at, observed[at.other()].Have) }); errors.Is(err, errLagging) {
			p.lagging = true
		} else if err != nil {
			return nil, err
		}
	}
	return confirmed, nil
}

func (p *pair) observe(ctx context.Context, keys keyList) (observed [2]observations, err error) {
	err = both(func(at end) (err error) {
		observed[at], err = ask(ctx, p, at, askObserve, keys)
		if err == nil && len(observed[at].Seen) != len(keys) {
			return errMalformed
		}
		return err
	})
	return observed, err
}

var errLagging = errors.New("the two nodes did not catch up with each other in time")

func (p *pair) catchUp(ctx context.Context, at end, target version.Vector) error {
	if p.lagging {
		return errLagging
	}
	covered, err := ask(ctx, p, at, askCatchUp, target)
	if err == nil && !covered {
		return errLagging
	}
	return err
}

// alike reports whether there is nothing to repair. A row that left with a dropped partition,
// or is parked at both ends, does not count as a difference.
func alike(seen [2]store.Observation) bool {
	a, b := seen[here], seen[there]
	return a.Dropped || b.Dropped || a.Parked == b.Parked && (a.Parked || a.Exists() == b.Exists() && a.Hash == b.Hash)
}

// hasReceived reports whether one end has received the write that made the other's row number
// i.
func hasReceived(one, other *observations, i int) bool {
	v := other.Seen[i].Version
	if v.IsBaseline() {
		// A baseline version names no write. The row may date from before rowcast, or its
		// tombstone may have been purged, so both must be covered.
		return one.Have.CoversAll(other.SyncState.Baselines) && one.Have.CoversAll(other.SyncState.Purged)
	}
	return v == one.Seen[i].Version || one.Have.Covers(v.Dot())
}
