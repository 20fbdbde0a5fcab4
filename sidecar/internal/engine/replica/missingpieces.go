package replica

import (
	"maps"
	"slices"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// A large cut or a transfer arrives in pieces, and a table is incomplete until the last has come. This
// file tracks the missing pieces, and gives up on them when no neighbour can supply them.

// missingPiecesTimeout is how long a node waits for the missing pieces of a table while it has
// neighbours and none of them has those pieces. The wait must end, because the node that wrote them
// may be gone for good.
const missingPiecesTimeout = 30 * time.Second

// incompleteWatch gives up on the missing pieces of tables, where no neighbour has them.
type incompleteWatch struct {
	replica *Replica
	waits   map[*store.Table]*missingPiecesWait
}

// missingPiecesWait is the wait for the rest of one table.
type missingPiecesWait struct {
	// progress changes whenever a missing piece comes, which starts the wait again.
	progress uint64
	giveUp   task
	// cursor is how far giving up has come, since it takes a few pages at a time.
	cursor string
}

// allComplete reports whether no table is missing pieces.
func (r *Replica) allComplete() bool {
	return !slices.ContainsFunc(r.store.NotReady(), (*store.Table).Incomplete)
}

// missingPieces returns what the incomplete tables lack, or nil if there are none.
func (r *Replica) missingPieces() (f version.Frontier) {
	for _, t := range r.store.NotReady() {
		if t.Incomplete() {
			if f == nil {
				f = version.Frontier{}
			}
			f.Add(t.Name(), t.Missing()...)
		}
	}
	return f
}

// lacksOf returns the part of f that the peer shares and has not been sent.
func (sd *sender) lacksOf(f version.Frontier) version.Frontier {
	if f == nil {
		return nil
	}
	lacking := version.Frontier{}
	for name, v := range f {
		if sd.link.Shares(name) {
			lacking.Add(name, v.Beyond(sd.sent[name])...)
		}
	}
	return lacking
}

// review starts, restarts or ends the wait for each table, and gives up where one has run out.
func (iw *incompleteWatch) review() {
	r := iw.replica
	maps.DeleteFunc(iw.waits, func(t *store.Table, _ *missingPiecesWait) bool { return !t.Incomplete() })
	for _, t := range r.store.NotReady() {
		progress, hopeless := iw.outlook(t)
		if !hopeless {
			delete(iw.waits, t)
			continue
		}
		wait := iw.waits[t]
		if wait == nil || wait.progress != progress {
			wait = &missingPiecesWait{progress: progress}
			iw.waits[t] = wait
			wait.giveUp.schedule(r.now + missingPiecesTimeout)
		}
		r.run(&wait.giveUp, func() error {
			next, err := r.store.Transfers().GiveUp(t, wait.cursor)
			if err != nil {
				return err
			}
			wait.cursor = next
			if next != "" {
				wait.giveUp.schedule(r.now)
				return nil
			}
			r.opts.Logger.Warn("the rest of what came in pieces is out of reach, so the part that is here counts as this node's", "table", t.Name())
			delete(iw.waits, t)
			r.wake(r.now)
			return nil
		})
	}
}

// outlook reports as hopeless an incomplete table that is shared with some neighbours, none of which
// is transferring to this node or has more of the missing pieces.
func (iw *incompleteWatch) outlook(t *store.Table) (progress uint64, hopeless bool) {
	if !t.Incomplete() {
		return 0, false
	}
	missing := t.Missing()
	for _, l := range iw.replica.links {
		if !l.Met() || l.byName[t.Name()] != t {
			continue
		}
		for _, dot := range missing {
			if l.receiver.granted || l.heard[t.Name()][dot.Origin] > t.Vector()[dot.Origin] {
				return 0, false
			}
		}
		hopeless = true
	}
	for _, dot := range missing {
		progress += uint64(t.Vector()[dot.Origin]) + uint64(dot.Seq)
	}
	return progress, hopeless
}
