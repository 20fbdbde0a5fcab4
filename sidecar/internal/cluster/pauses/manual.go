package pauses

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/internal/admin/web"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/members"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

// everyone stands for all peers. No node has that name.
const everyone = ""

// pausePrefix is where a node keeps its pauses, so that they outlast a restart.
func pausePrefix(st *store.Store) string { return "pause/" + members.Self(st).Key + "/" }

// Read puts the pauses that a store has, and the options' windows, in force.
func (w *Windows) Read(st *store.Store) error {
	pauses, err := st.System().SettingsUnder(pausePrefix(st))
	if err != nil {
		return err
	}
	w.review()
	w.mu.Lock()
	defer w.mu.Unlock()
	w.paused = slices.Sorted(maps.Keys(pauses))
	w.core.ReviewPauses()
	return nil
}

// Paused says which of its links this node has paused.
func (w *Windows) Paused() api.Paused {
	w.mu.Lock()
	defer w.mu.Unlock()
	named := slices.DeleteFunc(append([]string{}, w.paused...), func(peer string) bool { return peer == everyone })
	return api.Paused{All: len(named) < len(w.paused), Peers: named}
}

func (w *Windows) checkPeer(name string) error {
	if name == everyone || slices.ContainsFunc(w.roster.Nodes(), func(n members.Node) bool { return n.Name == name && !n.Self }) {
		return nil
	}
	return web.Refuse(http.StatusNotFound, fmt.Errorf("no other member is named %q; rowcast members lists them", name))
}

// Pause stops the user's rows on the link to a peer, or with no name on every link.
func (w *Windows) Pause(ctx context.Context, peer string) (api.Paused, error) {
	if err := w.checkPeer(peer); err != nil {
		return api.Paused{}, err
	}
	return w.write(ctx, []string{peer}, []byte("paused"))
}

// Resume undoes the Pause of a peer, or with no name every Pause.
func (w *Windows) Resume(ctx context.Context, peer string) (api.Paused, error) {
	switch paused := w.Paused(); {
	case peer == everyone && paused.All:
		return w.write(ctx, append(paused.Peers, everyone), nil)
	case peer == everyone:
		return w.write(ctx, paused.Peers, nil)
	case paused.All:
		return paused, web.Refuse(http.StatusConflict, fmt.Errorf("every link is paused, not only the one to %q; resume with no name", peer))
	case !slices.Contains(paused.Peers, peer):
		return paused, web.Refuse(http.StatusConflict, fmt.Errorf("this node has not paused %q; a link is resumed on the node that paused it", peer))
	}
	return w.write(ctx, []string{peer}, nil)
}

func (w *Windows) write(ctx context.Context, peers []string, value []byte) (api.Paused, error) {
	err := w.core.Do(ctx, func(s *core.Session) error {
		var items []store.Item
		for _, peer := range peers {
			items = append(items, store.Item{Key: pausePrefix(s.Store()) + peer, Value: value})
		}
		if err := s.Store().System().PutItems(s.Store().System().SettingsTable(), items); err != nil {
			return err
		}
		return w.Read(s.Store())
	})
	if err == nil {
		// Once this has run the links have changed, and the change will outlast a crash.
		err = w.core.Do(ctx, func(s *core.Session) error { return s.Store().Flush(dbadapter.Durable) })
	}
	return w.Paused(), err
}
