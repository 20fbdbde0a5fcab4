// Package members keeps the registry of every node that has joined the cluster.
// It is a system table, so it spreads and lasts as rows do.
package members

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/rowcast/rowcast/internal/release"
	"github.com/rowcast/rowcast/sidecar/internal/core"
	"github.com/rowcast/rowcast/sidecar/internal/store"
	"github.com/rowcast/rowcast/sidecar/internal/version"
)

// Member is an entry of the registry, stored and sent as JSON.
type Member struct {
	// Key stays the same across restarts, and tells apart databases with one name.
	Key     string `json:"-"`
	Name    string `json:"name"`
	Engine  string `json:"engine"`
	Release string `json:"release"`
}

// Self is this node's entry.
func Self(s *store.Store) Member {
	return Member{Key: fmt.Sprintf("%s/%016x", s.Name(), s.ID()), Name: s.Name(), Engine: string(s.Engine()), Release: release.Version()}
}

// List reads the registry, in order of name.
func List(s *store.Store) (all []Member, err error) {
	for cursor, more := "", true; more; more = cursor != "" {
		var items []store.Item
		if items, cursor, err = s.Items(s.Table(store.Members), cursor); err != nil {
			return nil, err
		}
		for _, item := range items {
			if m := (Member{Key: item.Key}); json.Unmarshal(item.Value, &m) == nil {
				all = append(all, m)
			}
		}
	}
	slices.SortFunc(all, func(a, b Member) int { return strings.Compare(a.Key, b.Key) })
	return all, nil
}

// Register writes this node's entry, if the registry does not have it as it is.
func Register(ctx context.Context, c *core.Core) error {
	return c.Do(ctx, func(s *core.Session) error {
		self := Self(s.Store())
		all, err := List(s.Store())
		if err != nil || slices.Contains(all, self) {
			return err
		}
		value, err := json.Marshal(self)
		if err != nil {
			return err
		}
		return s.Store().PutItems(s.Store().Table(store.Members), []store.Item{{Key: self.Key, Value: value}})
	})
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
