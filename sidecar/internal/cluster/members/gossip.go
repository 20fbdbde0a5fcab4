package members

import (
	"context"
	"net"
	"strings"
	"sync"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

// seenAddress is where a neighbour sees a node: at the address that it dialled, or
// else on the host that the node's call came from.
type seenAddress struct {
	Dialled string `json:"dialled,omitempty"`
	From    string `json:"from,omitempty"`
}

const askGossip rpc.Method[[]presence, seenAddress] = "members.gossip"

const (
	// gossipPause gathers the changes of a busy moment into one message.
	gossipPause = 50 * time.Millisecond
	// farewellTime is how long a stopping node waits for its neighbours to have heard.
	farewellTime = 500 * time.Millisecond
)

// tell sends a neighbour each presence that it has not yet been sent, until ctx ends.
func (r *Roster) tell(ctx context.Context, neighbour wire.NodeID) {
	told := map[wire.NodeID]uint64{}
	for ctx.Err() == nil {
		news, changed := r.news(neighbour, told)
		if len(news) == 0 {
			select {
			case <-ctx.Done():
			case <-changed:
			}
			continue
		}
		if seen, err := askGossip.Call(ctx, r.core.Mesh, neighbour, news); err == nil {
			for _, p := range news {
				told[p.ID] = p.Seq
			}
			r.update(func() { r.noteSeenAt(seen) })
		}
		select {
		case <-ctx.Done():
		case <-time.After(gossipPause):
		}
	}
}

func (r *Roster) news(neighbour wire.NodeID, told map[wire.NodeID]uint64) (news []presence, changed <-chan struct{}) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if told[r.self.ID] < r.self.Seq {
		news = append(news, r.self)
	}
	for id, h := range r.others {
		if p := h.presence; told[id] < p.Seq && h.from != neighbour && id != neighbour {
			p.Away = 0
			if !h.lost.IsZero() {
				p.Away = time.Since(h.lost)
			}
			news = append(news, p)
		}
	}
	for id := range told {
		if r.others[id] == nil && id != r.self.ID {
			delete(told, id)
		}
	}
	return news, r.changed
}

func (r *Roster) hear(_ context.Context, from rpc.Node, news []presence) (seen seenAddress, _ error) {
	for _, p := range r.core.Neighbours() {
		if p.ID == from.ID && p.Dialled {
			seen.Dialled = strings.TrimPrefix(p.Address, "udp://")
		} else if p.ID == from.ID {
			seen.From, _, _ = net.SplitHostPort(p.Address)
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	learned := false
	for _, p := range news {
		if old := r.others[p.ID]; p.ID != r.self.ID && (old == nil || old.Seq < p.Seq) {
			p.Member.Key = p.Key
			r.others[p.ID], learned = &heard{presence: p, from: from.ID, lost: time.Now().Add(-p.Away)}, true
		}
	}
	if learned {
		r.findPaths()
	}
	return seen, nil
}

// Leave announces a clean stop.
func (r *Roster) Leave() {
	r.mu.Lock()
	r.stopping = true
	r.describeSelf()
	last := r.self
	r.mu.Unlock()
	ctx, cancel := context.WithTimeout(context.Background(), farewellTime)
	defer cancel()
	var calls sync.WaitGroup
	for _, id := range last.Links {
		calls.Go(func() { _, _ = askGossip.Call(ctx, r.core.Mesh, id, []presence{last}) }) // one that misses it sees a failure
	}
	calls.Wait()
}
