package replica

import (
	"maps"
	"slices"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// missingPiecesTimeout is how long the rest of a torn table is waited for while the node
// has neighbours and none of them has it: its source may have died.
const missingPiecesTimeout = 30 * time.Second

// incompleteWatch gives up on the missing pieces of tables, where no neighbour has them.
type incompleteWatch struct {
	replica *Replica
	waits   map[*store.Table]*missingPiecesWait
}

// missingPiecesWait is the wait for the rest of one table.
type missingPiecesWait struct {
	// progress grows with each awaited piece that comes.
	progress uint64
	giveUp   task
	cursor   string
}

// allComplete reports whether no cut or transfer is here in part.
func (r *Replica) allComplete() bool {
	return !slices.ContainsFunc(r.store.NotReady(), (*store.Table).Incomplete)
}

// missingPieces is what the torn tables lack.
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

func (iw *incompleteWatch) review() {
	maps.DeleteFunc(iw.waits, func(t *store.Table, _ *missingPiecesWait) bool { return !t.Incomplete() })
	for _, t := range iw.replica.store.NotReady() {
		progress, hopeless := iw.outlook(t)
		if !hopeless {
			delete(iw.waits, t)
			continue
		}
		wait := iw.waits[t]
		if wait == nil || wait.progress != progress {
			wait = &missingPiecesWait{progress: progress}
			iw.waits[t] = wait
			wait.giveUp.schedule(iw.replica.now + missingPiecesTimeout)
		}
		iw.replica.run(&wait.giveUp, func() error {
			next, err := iw.replica.store.Transfers().GiveUp(t, wait.cursor)
			if err != nil {
				return err
			}
			wait.cursor = next
			if next != "" {
				wait.giveUp.schedule(iw.replica.now)
				return nil
			}
			iw.replica.opts.Logger.Warn("the rest of what came in pieces is out of reach, so the part that is here counts as this node's", "table", t.Name())
			delete(iw.waits, t)
			iw.replica.wake(iw.replica.now)
			return nil
		})
	}
}

// outlook says whether a table is torn, and none of the neighbours can mend it.
func (iw *incompleteWatch) outlook(t *store.Table) (progress uint64, hopeless bool) {
	if !t.Incomplete() {
		return 0, false
	}
	awaited := t.Missing()
	for _, l := range iw.replica.links {
		if !l.Met() || l.byName[t.Name()] != t {
			continue
		}
		for _, dot := range awaited {
			if l.receiver.granted || l.heard[t.Name()][dot.Origin] > t.Vector()[dot.Origin] {
				return 0, false
			}
		}
		hopeless = true
	}
	for _, dot := range awaited {
		progress += uint64(t.Vector()[dot.Origin]) + uint64(dot.Seq)
	}
	return progress, hopeless
}
