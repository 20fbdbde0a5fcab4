// Package members knows the cluster's nodes. Every node that has joined is in the registry, a
// system table that replicates and lasts as the user's rows do. Which nodes are running, and how
// they are linked, spreads by gossip and is never stored. A Roster puts the two together.
package members

import (
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/rowcast/rowcast/internal/release"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// Member is an entry of the registry, stored and sent as JSON. It has nothing that a restart
// changes, because each run that writes its entry adds an origin to the table's vector for good.
type Member struct {
	// Key stays the same across restarts, and tells apart databases with one name.
	Key     string   `json:"-"`
	Name    string   `json:"name"`
	Engine  string   `json:"engine"`
	Release string   `json:"release"`
	Groups  []string `json:"groups,omitempty"`
	// Addresses are where it can be dialled, given that it is bound to Listen.
	// Those on loopback are good only on the machine that Host stands for.
	Addresses []string `json:"addresses,omitempty"`
	Listen    string   `json:"listen,omitempty"`
	Host      string   `json:"host,omitempty"`
	// Caches names its partial tables, whose changes it does not pass on.
	Caches []string `json:"caches,omitempty"`
	// Fixed says that it wants no links but the named ones.
	Fixed bool `json:"fixed,omitempty"`
	// Place is a hash of where its database is. It tells a node that was renamed from a node that runs
	// on a copy of the database.
	Place   string `json:"place,omitempty"`
	Retired bool   `json:"retired,omitempty"`
}

// Key is the registry's key for the node with a name, on the database with an ID.
func Key(name string, database uint64) string { return fmt.Sprintf("%s/%016x", name, database) }

func (m Member) database() string { return strings.TrimPrefix(m.Key, m.Name) }

// replaces reports whether m is a new database in the very place of an old member's.
func (m Member) replaces(old Member) bool {
	return m.Key != old.Key && m.Name == old.Name && m.Host == old.Host && m.Place == old.Place && m.Listen == old.Listen
}

func (m Member) equal(other Member) bool { return reflect.DeepEqual(m, other) }

// Self is the part of this node's entry that its store knows.
func Self(s *store.Store) Member {
	return Member{Key: Key(s.Name(), s.ID()), Name: s.Name(), Engine: string(s.Engine()), Release: release.Version()}
}

// All reads the registry, in order of name.
func All(s *store.Store) (all []Member, err error) {
	items, err := s.System().AllItems(s.System().MembersTable())
	for _, item := range items {
		if m := (Member{Key: item.Key}); json.Unmarshal(item.Value, &m) == nil {
			all = append(all, m)
		}
	}
	slices.SortFunc(all, func(a, b Member) int { return strings.Compare(a.Key, b.Key) })
	return all, err
}

// List is All without the members that are retired.
func List(s *store.Store) ([]Member, error) {
	all, err := All(s)
	return slices.DeleteFunc(all, func(m Member) bool { return m.Retired }), err
}

func put(s *store.Store, entries ...Member) error {
	items := make([]store.Item, len(entries))
	for i, m := range entries {
		value, err := json.Marshal(m)
		if err != nil {
			return err
		}
		items[i] = store.Item{Key: m.Key, Value: value}
	}
	return s.System().PutItems(s.System().MembersTable(), items)
}

// Author names the node that wrote under an origin, as far as the registry can tell.
func Author(all []Member, origin version.Origin) string {
	var names []string
	for _, m := range all {
		if origin.MayBe(m.Name) && !slices.Contains(names, m.Name) {
			names = append(names, m.Name)
		}
	}
	if names == nil {
		return origin.String()
	}
	return strings.Join(names, " or ")
}
