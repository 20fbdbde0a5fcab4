package pauses

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

// syncRequest opens the windows on the asking node's links, or with no time left closes them.
type syncRequest struct {
	ID uint64 `json:"id"`
	// Peer names the other end of the one link, or is everyone.
	Peer string        `json:"peer,omitempty"`
	Left time.Duration `json:"left,omitempty"`
}

const askSync rpc.Method[syncRequest, struct{}] = "windows.sync"

// syncing is a sync under way, and the peer whose windows it opens here.
type syncing struct {
	peer   string
	expiry *time.Timer
}

// askTime is how long the other nodes have to answer.
const askTime = 3 * time.Second

// Open opens the windows at both ends of the link to a peer, or with no name of
// every link, until shut is called or the time is up.
func (w *Windows) Open(ctx context.Context, peer string, limit time.Duration) (shut func(), err error) {
	if err := w.checkPeer(peer); err != nil {
		return nil, err
	}
	id := rand.Uint64()
	ask := func(left time.Duration) {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), askTime)
		defer cancel()
		// A node that misses this does no lasting harm. The wait names a link that stays paused, and a
		// window that stays open closes when its time is up.
		_, _, _ = askSync.Broadcast(ctx, w.core.Mesh, syncRequest{ID: id, Peer: peer, Left: left})
	}
	ask(limit)
	return func() { ask(0) }, nil
}

func (w *Windows) noteSync(_ context.Context, from rpc.Node, r syncRequest) (struct{}, error) {
	switch self := w.core.Mesh.Self(); {
	case from.ID == self.ID:
		w.setSync(r.ID, r.Peer, r.Left)
	case r.Peer == everyone || r.Peer == self.Name:
		w.setSync(r.ID, from.Name, r.Left)
	}
	return struct{}{}, nil
}

func (w *Windows) setSync(id uint64, peer string, left time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if s := w.syncs[id]; s != nil {
		s.expiry.Stop()
		delete(w.syncs, id)
	}
	if left > 0 {
		w.syncs[id] = &syncing{peer, time.AfterFunc(left, func() { w.setSync(id, peer, 0) })}
	}
	w.core.ReviewPauses()
}
