package e2e

import (
	"fmt"
	"slices"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
	"github.com/rowcast/rowcast/sidecar/api"
)

// engines runs a parallel subtest for each engine.
func engines(t *testing.T, test func(t *testing.T, engine lab.Engine)) {
	t.Parallel()
	for _, engine := range []lab.Engine{sqlite, postgres} {
		t.Run(string(engine), func(t *testing.T) {
			t.Parallel()
			test(t, engine)
		})
	}
}

// enginePairs runs a parallel subtest for each of the four pairings of engines.
func enginePairs(t *testing.T, test func(t *testing.T, first, second lab.Engine)) {
	t.Parallel()
	for _, first := range []lab.Engine{sqlite, postgres} {
		for _, second := range []lab.Engine{sqlite, postgres} {
			t.Run(fmt.Sprintf("%s-%s", first, second), func(t *testing.T) {
				t.Parallel()
				test(t, first, second)
			})
		}
	}
}

// pairings runs a parallel subtest on a settled pair with the table t, in each pairing of engines.
func pairings(t *testing.T, test func(t *testing.T, a, b *site)) { pairingsOf(t, tableT, test) }

// pairingsOf is pairings with another schema.
func pairingsOf(t *testing.T, schema string, test func(t *testing.T, a, b *site)) {
	enginePairs(t, func(t *testing.T, first, second lab.Engine) {
		a, b := pair(t, first, second, schema)
		test(t, a, b)
	})
}

// pair is two sites with one schema: linked, started and settled.
func pair(t testing.TB, first, second lab.Engine, schema string) (a, b *site) {
	t.Helper()
	a, b = newSite(t, "a", first, schema), newSite(t, "b", second, schema)
	startLine(a, b)
	return a, b
}

// startLine links each site to the one before it, starts them all, and settles them.
func startLine(sites ...*site) {
	sites[0].t.Helper()
	for i, s := range sites[1:] {
		link(s, sites[i])
	}
	start(sites...)
	settle(sites...)
}

// link makes from dial to through a proxy, from its next start on.
func link(from, to *site) *lab.Proxy {
	from.t.Helper()
	proxy, err := lab.NewProxy(to.Addr())
	testkit.Check(from.t, err)
	from.t.Cleanup(proxy.Close)
	from.Peers = append(from.Peers, proxy.Addr())
	from.links[to], to.links[from] = proxy, proxy
	return proxy
}

// linkDirect is link with no proxy. The scheme is "" or "udp://".
func linkDirect(from, to *site, scheme string) {
	from.Peers = append(from.Peers, scheme+to.Addr())
	from.links[to], to.links[from] = nil, nil
}

func cut(a, b *site)  { a.links[b].Cut() }
func heal(a, b *site) { a.links[b].Heal() }

// settle waits until each of the sites holds the writes of all that its links lead to, and they its
// own. Links that are cut and sidecars that do not run lead nowhere.
func settle(sites ...*site) {
	sites[0].t.Helper()
	for _, s := range sites {
		// rowcast wait passes over members that it cannot reach, and a link may still be coming up.
		eventually(s.t, func() error {
			s.t.Helper()
			waited := cliJSON[api.Waited](s, "wait", "--timeout", (*patience * 9 / 10).String())
			for _, other := range s.reachable() {
				if !slices.Contains(waited.Members, other.Name) {
					return fmt.Errorf("%s does not reach %s: %+v", s.Name, other.Name, waited)
				}
			}
			return nil
		})
	}
}

// reachable lists the other sites that s can reach.
func (s *site) reachable() []*site {
	found := []*site{s}
	for i := 0; i < len(found); i++ {
		for other, proxy := range found[i].links {
			if other.Running() && (proxy == nil || !proxy.IsCut()) && !slices.Contains(found, other) {
				found = append(found, other)
			}
		}
	}
	return found[1:]
}
