package e2e

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rowcast/rowcast/internal/testkit"
	"github.com/rowcast/rowcast/sidecar/api"
)

var (
	overlaySize = flag.Int("overlay-nodes", 10, "how many nodes name one seed; ten give it too many links")
	overlayIdle = flag.Duration("overlay-idle", 0, "report what each of those costs while idle for so long")
)

var autoTopology = []string{"--topology", "auto"}

// awaitMembers waits until a site lists exactly these members, each as "name state".
func awaitMembers(s *site, want ...string) (members []api.Member) {
	s.t.Helper()
	eventually(s.t, func() error {
		var got []string
		members = cliJSON[[]api.Member](s, "members")
		for _, m := range members {
			got = append(got, m.Name+" "+string(m.State))
		}
		return unless(slices.Equal(got, want), "%s lists %q, want %q", s.Name, got, want)
	})
	return members
}

func awaitMembershipProblem(s *site, text string) {
	s.t.Helper()
	eventually(s.t, func() error { return hasText(strings.Join(s.status().Problems, "\n"), []string{text}) })
}

func TestMembersGoThroughTheirStates(t *testing.T) {
	t.Parallel()
	a, b, c := newSite(t, "a", sqlite, tableT), newSite(t, "b", postgres, tableT), newSite(t, "c", sqlite, tableT)
	link(b, a)
	link(c, b)
	c.start()
	awaitMembers(c, "c passive")
	start(a, b)
	members := awaitMembers(a, "a online", "b online", "c online")
	if m := members[1]; m.Engine != "postgres" || !slices.Equal(m.Addresses, []string{b.Addr()}) || !slices.Equal(m.Neighbours, []string{"a", "c"}) {
		t.Fatalf("b is listed as %+v", m)
	}
	wantText(t, a.try("members", "remove", "c").Stderr, "stop it first")

	settle(a)
	c.Freeze()
	a.fill(1, 3)
	eventually(t, func() error {
		m := a.status().Members
		// The count is an upper bound: it takes in what was gained just before.
		return unless(m[1].LagRows == 0 && m[2].LagRows >= 3 && m[2].LagSeconds > 0, "with c frozen the members are %+v", m)
	})
	c.Kill()
	if m := awaitMembers(a, "a online", "b online", "c unreachable")[2]; m.LastSeen.IsZero() {
		t.Fatalf("c is listed as %+v", m)
	}
	a.restart()
	if m := awaitMembers(a, "a online", "b online", "c unreachable")[2]; m.LagSeconds == 0 {
		t.Fatalf("after a restart the dead member has no lag: %+v", m)
	}
	b.cli("config", "set", "fail_after", "1s")
	awaitMembers(a, "a online", "b online", "c failed")
	b.cli("config", "unset", "fail_after")
	b.cli("members", "remove", "c")
	awaitMembers(a, "a online", "b online")

	c.start()
	awaitRows(t, c, "SELECT count(*) FROM t", "3")
	settle(a)
	c.stop()
	awaitMembers(a, "a online", "b online", "c stopped")
	a.fill(4, 4)
	c.start()
	a.cli("wait")
	wantRows(t, c, "SELECT count(*) FROM t", "4")

	cut(a, b)
	awaitMembershipProblem(a, "cut off")
	a.fill(5, 5)
	heal(a, b)
	awaitRows(t, c, "SELECT count(*) FROM t", "5")
}

func TestMembersKeepTheirNamesApart(t *testing.T) {
	t.Parallel()
	a, b := pair(t, sqlite, sqlite, tableT)
	b.stop()
	b.Name = "bee"
	b.start()
	awaitMembers(a, "a online", "bee online")

	path := filepath.Join(t.TempDir(), "clone.db")
	b.exec("VACUUM INTO $1", path)
	clone := siteAt(t, "bee", path)
	link(clone, a)
	clone.start()
	awaitMembershipProblem(a, "is a copy of the other's")
	b.fill(1, 1)
	clone.fill(2, 2)
	settle(a)
	if rows := wantEqual(t, "t", a, b, clone); rows != 2 {
		t.Fatalf("%d rows, want 2", rows)
	}
	clone.stop()
	clone.Name = "c"
	clone.start()
	awaitMembers(a, "a online", "bee online", "c online")
}

func TestMembersRetireADatabaseThatWasReplaced(t *testing.T) {
	t.Parallel()
	a, b := pair(t, sqlite, sqlite, tableT)
	a.fill(1, 3)
	settle(a, b)
	b.stop()
	testkit.Check(t, b.db.Close())
	for _, suffix := range []string{"", "-wal", "-shm"} {
		testkit.Check(t, os.RemoveAll(b.DB+suffix))
	}
	b.start()
	awaitMembers(a, "a online", "b online")
}

func TestMembersRestartWithoutGrowingTheLedger(t *testing.T) {
	t.Parallel()
	a, b := pair(t, sqlite, sqlite, tableT)
	const count = "SELECT count(*) FROM _rowcast_ledger"
	b.restart()
	settle(a)
	before := a.rows(count)
	for range 3 {
		b.restart()
		settle(a)
	}
	wantRows(t, a, count, before...)
}

// awaitOverlay waits until the sites are all online, and none has many links.
func awaitOverlay(sites []*site) {
	const linksMax = 8
	eventually(sites[0].t, func() error {
		online := 0
		for _, m := range cliJSON[[]api.Member](sites[0], "members") {
			if m.State == api.MemberOnline && len(m.Neighbours) >= 3 && len(m.Neighbours) <= linksMax+len(sites)/20 {
				online++
			}
		}
		time.Sleep(time.Duration(len(sites)) * 10 * time.Millisecond) // asking costs every node something
		return unless(online == len(sites), "%d of %d are online with few links:\n%s", online, len(sites), sites[0].cli("members"))
	})
}

func TestOverlayOutlivesItsSeed(t *testing.T) {
	t.Parallel()
	sites := []*site{newSite(t, "seed", sqlite, tableT)}
	for i := 1; i < *overlaySize; i++ {
		sites = append(sites, newSite(t, fmt.Sprintf("n%02d", i), sqlite, tableT))
		sites[i].Peers = []string{sites[0].Addr()}
	}
	for _, s := range sites {
		s.Flags = autoTopology
	}
	sites[1].Flags = append([]string{"--advertise", "off"}, autoTopology...)
	began, written := time.Now(), 0
	converge := func(what string) {
		awaitOverlay(sites)
		for _, s := range sites {
			written++
			s.fill(written, written)
		}
		sites[0].cli("wait", "--timeout", "2m")
		if rows := wantEqual(t, "t", sites...); rows != written {
			t.Fatalf("%s: %d rows, want %d", what, rows, written)
		}
		t.Logf("%s: equal after %s", what, time.Since(began).Round(100*time.Millisecond))
		began = time.Now()
	}
	start(sites...)
	converge("with the seed")
	sites[0].Kill()
	sites = sites[1:]
	sites[0].restart()
	sites[1].restart()
	converge("without it")
	if *overlayIdle > 0 {
		reportIdleCost(t, sites)
	}
}

func reportIdleCost(t *testing.T, sites []*site) {
	idle := *overlayIdle
	before := make([]time.Duration, len(sites))
	for i, s := range sites {
		before[i] = s.Usage().CPU
	}
	time.Sleep(idle)
	for i, s := range sites {
		u := s.Usage()
		t.Logf("%s: RSS %.1f MB, at most %.1f MB; idle, %.2f%% of a core", s.Name, float64(u.RSSBytes)/1e6, float64(u.PeakRSSBytes)/1e6, 100*float64(u.CPU-before[i])/float64(idle))
	}
}

func TestOverlayLeavesStrangersAndFixedNodesAlone(t *testing.T) {
	t.Parallel()
	a, b, fixed := newSite(t, "a", sqlite, tableT), newSite(t, "b", sqlite, tableT), newSite(t, "fixed", sqlite, tableT)
	a.Flags, b.Flags = autoTopology, autoTopology
	link(a, b)
	link(fixed, b)
	start(a, b, fixed)
	settle(a)
	if m := awaitMembers(a, "a online", "b online", "fixed online")[2]; !slices.Equal(m.Neighbours, []string{"b"}) {
		t.Fatalf("the fixed node has links to %q", m.Neighbours)
	}

	// Another cluster, which happens to have the same secret, takes b's port.
	cut(a, b)
	cut(fixed, b)
	b.Kill()
	stranger := newSite(t, "stranger", sqlite, tableT, "INSERT INTO t VALUES (1, 'not for a')")
	stranger.Flags = []string{"--listen", b.Addr()}
	stranger.start()
	awaitLog(t, stranger, "lost the link to a peer")
	awaitMembers(a, "a online", "b unreachable", "fixed unreachable")
	wantRows(t, a, "SELECT * FROM t")
}
