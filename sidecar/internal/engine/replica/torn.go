package replica

import (
	"maps"
	"slices"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// tornTimeout is how long the rest of a torn table is waited for while the node
// has neighbours and none of them has it: its source may have died.
const tornTimeout = 30 * time.Second

// tornWait is the wait for the rest of one table.
type tornWait struct {
	// progress grows with each awaited piece that comes.
	progress uint64
	giveUp   chore
	cursor   string
}

// whole reports whether no cut or transfer is here in part.
func (r *Replica) whole() bool { return !slices.ContainsFunc(r.store.Unsettled(), (*store.Table).Torn) }

// awaited is what the torn tables lack.
func (r *Replica) awaited() (f version.Frontier) {
	for _, t := range r.store.Unsettled() {
		if t.Torn() {
			if f == nil {
				f = version.Frontier{}
			}
			f.Add(t.Name(), t.Awaited()...)
		}
	}
	return f
}

// lacksOf returns the part of f that the peer shares and has not been sent.
func (l *Link) lacksOf(f version.Frontier) version.Frontier {
	if f == nil {
		return nil
	}
	lacking := version.Frontier{}
	for name, v := range f {
		if l.Shares(name) {
			lacking.Add(name, v.Beyond(l.sent[name])...)
		}
	}
	return lacking
}

func (r *Replica) watchTorn() {
	maps.DeleteFunc(r.torn, func(t *store.Table, _ *tornWait) bool { return !t.Torn() })
	for _, t := range r.store.Unsettled() {
		progress, hopeless := r.prospects(t)
		if !hopeless {
			delete(r.torn, t)
			continue
		}
		wait := r.torn[t]
		if wait == nil || wait.progress != progress {
			wait = &tornWait{progress: progress}
			r.torn[t] = wait
			wait.giveUp.schedule(r.now + tornTimeout)
		}
		r.run(&wait.giveUp, func() error {
			next, err := r.store.GiveUp(t, wait.cursor)
			if err != nil {
				return err
			}
			if wait.cursor = next; next != "" {
				wait.giveUp.schedule(r.now)
				return nil
			}
			r.opts.Logger.Warn("the rest of what came in pieces is out of reach, so the part that is here counts as this node's", "table", t.Name())
			delete(r.torn, t)
			r.wake(r.now)
			return nil
		})
	}
}

// prospects says whether a table is torn, and none of the neighbours can mend it.
func (r *Replica) prospects(t *store.Table) (progress uint64, hopeless bool) {
	if !t.Torn() {
		return 0, false
	}
	awaited := t.Awaited()
	for _, l := range r.links {
		if !l.Met() || l.byName[t.Name()] != t {
			continue
		}
		for _, dot := range awaited {
			if l.granted || l.heard[t.Name()][dot.Origin] > t.Vector()[dot.Origin] {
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
