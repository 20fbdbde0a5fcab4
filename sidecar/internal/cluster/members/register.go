package members

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/admin/web"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/discovery"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

// addressesMax bounds the addresses that a node collects from its neighbours.
const addressesMax = 4

func fingerprint(text string) string { return strconv.FormatUint(xxh3.HashString(text), 36) }

func thisHost() string {
	name, _ := os.Hostname() // machines without one are taken for the same
	return fingerprint(name)
}

func place(cfg config.Config) string {
	if path, err := filepath.Abs(cfg.DB); err == nil && !strings.Contains(cfg.DB, "://") {
		return fingerprint(path)
	}
	return fingerprint(cfg.RedactedDB())
}

func (r *Roster) identity(s *store.Store) Member {
	self := Self(s)
	self.Place = place(r.core.Config())
	for _, t := range s.Tables() {
		if t.Partial() {
			self.Caches = append(self.Caches, t.Name())
		}
	}
	return self
}

// entry completes this node's entry from its options. r.mu is held.
func (r *Roster) entry(m Member) Member {
	cfg := r.core.Config()
	m.Listen, m.Fixed, m.Groups, m.Host = r.listener.String(), cfg.Topology == config.TopologyFixed, nil, ""
	for _, g := range cfg.ServerGroups() {
		m.Groups = append(m.Groups, strings.ToLower(g.Name))
	}
	switch {
	case cfg.Advertise == config.Off:
		m.Addresses = nil
	case cfg.Advertise != "":
		m.Addresses = []string{cfg.Advertise}
	case r.listener.IP.IsUnspecified():
		m.Addresses = r.seenAt
	default:
		m.Addresses = []string{m.Listen}
	}
	if slices.ContainsFunc(m.Addresses, discovery.IsLoopback) {
		m.Host = r.host
	}
	return m
}

// noteSeenAt takes a neighbour's word for where this node is. r.mu is held.
func (r *Roster) noteSeenAt(s seenAddress) {
	address, port := s.Dialled, strconv.Itoa(r.listener.Port)
	if address == "" {
		address = net.JoinHostPort(s.From, port)
	}
	if discovery.IsLoopback(address) {
		address = net.JoinHostPort("127.0.0.1", port)
	}
	if s != (seenAddress{}) && !slices.Contains(r.seenAt, address) {
		r.seenAt = append([]string{address}, r.seenAt[:min(len(r.seenAt), addressesMax-1)]...)
		r.describeSelf()
	}
}

// Addresses lists where this node may dial a member, the best first.
func (r *Roster) Addresses(m Member) (addresses []string) {
	for _, address := range m.Addresses {
		if !discovery.IsLoopback(address) {
			if r.core.Config().Secret != "" {
				addresses = append(addresses, address)
			}
		} else if m.Host == r.host {
			addresses = slices.Insert(addresses, 0, address)
		}
	}
	return addresses
}

// Register writes this node's entry, if the registry does not have it as it is,
// and retires the entry of its former name. It comes before Run.
func (r *Roster) Register(ctx context.Context) error {
	return r.core.Do(ctx, func(s *core.Session) error {
		registry, err := List(s.Store())
		if err != nil {
			return err
		}
		self, writes := r.identity(s.Store()), []Member{}
		i := slices.IndexFunc(registry, func(m Member) bool { return m.Key == self.Key })
		for _, m := range registry {
			// A new name on a known database retires the old name. If the old node is in fact still running,
			// and this is a copy of its database, it registers again.
			m.Retired = true
			if i < 0 && m.database() == self.database() && m.Place == self.Place {
				writes = append(writes, m)
			}
		}
		r.mu.Lock()
		if i >= 0 && registry[i].Listen == r.listener.String() {
			r.seenAt = registry[i].Addresses
		}
		r.registry, r.identified = registry, self
		r.describeSelf()
		self, r.written = r.self.Member, r.self.Member
		r.mu.Unlock()
		if i < 0 || !registry[i].equal(self) {
			writes = append(writes, self)
		}
		return put(s.Store(), writes...)
	})
}

// Read updates the roster from a store's registry.
func (r *Roster) Read(s *store.Store) error {
	registry, err := List(s)
	if err == nil {
		self := r.identity(s)
		r.mu.Lock()
		defer r.mu.Unlock()
		// The database that has been opened again may be another.
		r.registry, r.identified = registry, self
		r.describeSelf()
		r.announce()
	}
	return err
}

// stayRegistered writes this node's entry again whenever it changes, or has been retired. It
// leaves the entry alone if a node on a copy of this database has overwritten it, or the two would
// overwrite each other for ever.
func (r *Roster) stayRegistered(ctx context.Context) {
	// Each predecessor is retired once: one that is alive after all registers again.
	retired := map[string]bool{}
	for ctx.Err() == nil {
		r.mu.Lock()
		self, changed := r.self.Member, r.changed
		due := !self.equal(r.written) || !slices.ContainsFunc(r.registry, func(m Member) bool { return m.Key == self.Key })
		predecessors := slices.DeleteFunc(slices.Clone(r.registry), func(m Member) bool { return !self.replaces(m) || retired[m.Key] })
		r.mu.Unlock()
		var retry <-chan time.Time
		for _, m := range predecessors {
			retired[m.Key] = r.retire(ctx, m) == nil
			if !retired[m.Key] {
				retry = time.After(time.Second)
			}
		}
		if due && r.core.Do(ctx, func(s *core.Session) error { return r.write(s, self) }) != nil {
			retry = time.After(time.Second)
		}
		select {
		case <-ctx.Done():
		case <-changed:
		case <-retry:
		}
	}
}

func (r *Roster) write(s *core.Session, self Member) error {
	registry, err := List(s.Store())
	if err == nil && !slices.ContainsFunc(registry, self.equal) {
		err = put(s.Store(), self)
	}
	if err == nil {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.written = self
	}
	return err
}

// Remove retires the member with a name or a key, so that nothing waits for it.
func (r *Roster) Remove(ctx context.Context, name string) (key string, err error) {
	named := slices.DeleteFunc(r.Nodes(), func(n Node) bool { return n.Name != name && n.Key != name })
	gone := slices.DeleteFunc(slices.Clone(named), func(n Node) bool { return n.Reachable })
	switch {
	case len(named) == 0:
		return "", web.Refuse(http.StatusNotFound, fmt.Errorf("there is no member %q; rowcast members lists them", name))
	case len(gone) == 0:
		return "", web.Refuse(http.StatusConflict, fmt.Errorf("member %q is running, and would join again at once; stop it first", name))
	case len(gone) > 1:
		return "", web.Refuse(http.StatusConflict, fmt.Errorf("%d members are named %q; give the ID of one, such as %q", len(gone), name, gone[0].Key))
	}
	return gone[0].Key, r.retire(ctx, gone[0].Member)
}

func (r *Roster) retire(ctx context.Context, m Member) error {
	m.Retired = true
	return r.core.Do(ctx, func(s *core.Session) error {
		if err := put(s.Store(), m); err != nil {
			return err
		}
		return r.Read(s.Store())
	})
}
