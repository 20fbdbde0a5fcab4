package e2e

import (
	"encoding/json"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
	"github.com/rowcast/rowcast/sidecar/api"
)

// execUnseen writes so that rowcast's log does not tell. Settle the site first.
func (s *site) execUnseen(statements string) {
	s.t.Helper()
	if s.engine == postgres {
		s.exec("BEGIN; SET LOCAL session_replication_role = replica; " + statements + "; COMMIT")
	} else {
		s.exec("BEGIN IMMEDIATE; " + statements + "; UPDATE _rowcast_changes SET tbl = 0; COMMIT")
	}
}

// verified runs verify, and demands an exit code.
func (s *site) verified(code int, args ...string) (v api.Verification) {
	s.t.Helper()
	result := s.try(append([]string{"verify", "--json"}, args...)...)
	if result.Code != code {
		s.t.Fatalf("%s: verify %q exited with %d, want %d:\n%.4000s%s", s.Name, args, result.Code, code, result.Stdout, result.Stderr)
	}
	testkit.Check(s.t, json.Unmarshal([]byte(result.Stdout), &v))
	return v
}

// wantVerifiedEqual demands that a repairing audit has nothing to do.
func wantVerifiedEqual(t testing.TB, s *site) {
	t.Helper()
	wantDifferences(t, s.verified(0, "--repair"))
}

func wantDifferences(t testing.TB, v api.Verification, want ...string) {
	t.Helper()
	var got []string
	for _, d := range v.Differences {
		got = append(got, fmt.Sprintf("%s %s %s %s", d.Table, d.Key, d.Kind, d.Columns))
	}
	slices.Sort(got)
	if !slices.Equal(got, want) {
		t.Fatalf("verify found %q, want %q", got, want)
	}
}

func TestVerifyFindsAndRepairsWhatTriggersMissed(t *testing.T) {
	pairings(t, func(t *testing.T, a, b *site) {
		a.exec("INSERT INTO t VALUES (1, 'one'), (2, 'two'), (3, 'three'), (4, 'four')")
		settle(a, b)
		a.exec("DELETE FROM t WHERE id = 4")
		settle(a, b)
		wantText(t, a.cli("verify"), "Equal on: a, b")

		a.execUnseen("UPDATE t SET v = 'by a' WHERE id = 1")
		b.execUnseen("UPDATE t SET v = 'by b' WHERE id = 2; DELETE FROM t WHERE id = 3; INSERT INTO t VALUES (4, 'again'), (5, 'new')")
		found := []string{"t id=1 values [v]", "t id=2 values [v]", "t id=3 missing []", "t id=4 missing []", "t id=5 missing []"}
		wantDifferences(t, a.verified(1), found...)
		wantText(t, b.try("verify").Stdout, "t (id=1) differs between b and a in v", "t (id=3) is on a and missing on b")
		wantRows(t, a, allOfT, "1|by a", "2|two", "3|three")
		wantLosers(t, a, "v")

		wantDifferences(t, a.verified(0, "--repair"), found...)
		settle(a, b)
		for _, s := range []*site{a, b} {
			wantRows(t, s, allOfT, "1|by a", "2|by b", "3|three", "4|again", "5|new")
			wantLosers(t, s, "v", "one", "two")
		}
		wantVerifiedEqual(t, b)
	})
}

func TestVerifyReachesEveryMemberAndKeepsEveryReplacedRow(t *testing.T) {
	t.Parallel()
	rows := "INSERT INTO t VALUES (1, 'old'), (2, 'old')"
	a, b, c := newSite(t, "a", sqlite, tableT, rows), newSite(t, "b", postgres), newSite(t, "c", sqlite)
	startLine(a, b, c)
	a.exec("INSERT INTO t VALUES (3, 'logged')")
	settle(a, b, c)
	c.execUnseen("DELETE FROM t WHERE id = 2")
	wantDifferences(t, a.verified(1), "t id=2 missing []")

	for _, s := range []*site{a, c} {
		s.execUnseen(fmt.Sprintf("UPDATE t SET v = '%s' || id WHERE id IN (1, 3)", s.Name))
	}
	a.verified(0, "--repair")
	settle(a, b, c)
	wantVerifiedEqual(t, a)
	if n := wantEqual(t, "t", a, b, c); n != 3 {
		t.Errorf("%d rows, want 3", n)
	}
	wantText(t, fmt.Sprint(a.rows(allOfT))+a.cli("conflicts", "--json"), "a1", "c1", "a3", "c3", "logged")

	c.stop()
	if v := a.verified(0); !slices.Equal(v.Unreached, []string{"c"}) || !slices.Equal(v.Members, []string{"a", "b"}) {
		t.Errorf("with c stopped: %+v", v)
	}
	b.stop()
	wantText(t, fmt.Sprint(a.verified(1).Problems), "nobody to compare with")
	wantText(t, a.try("verify", "--table", "tt").Stderr, `did you mean "t"?`)
}

func TestVerifyRepairsMoreRowsThanItLists(t *testing.T) {
	t.Parallel()
	a, b := pair(t, sqlite, postgres, tableT)
	a.fill(1, 9000)
	settle(a, b)
	b.execUnseen("DELETE FROM t WHERE id > 200")
	if v := b.verified(0, "--repair", "--table", "t"); v.Tables[0].Repaired != 8800 || len(v.Differences) != 100 {
		t.Errorf("%+v, with %d listed", v.Tables, len(v.Differences))
	}
	if n := wantEqual(t, "t", a, b); n != 9000 {
		t.Errorf("%d rows, want 9000", n)
	}
}

func TestVerifyUnderContinuousWrites(t *testing.T) {
	t.Parallel()
	a, b, c := newSite(t, "a", sqlite, tableT), newSite(t, "b", postgres, tableT), newSite(t, "c", sqlite, tableT)
	a.fill(1, 300)
	startLine(a, b, c)
	b.execUnseen("UPDATE t SET v = 'unseen' WHERE id = 300")

	var writes atomic.Int64
	var stopped atomic.Bool
	var writers sync.WaitGroup
	stop := func() { stopped.Store(true); writers.Wait() }
	defer stop()
	for _, s := range []*site{a, b, c} {
		writers.Go(func() {
			for !stopped.Load() {
				n := writes.Add(1)
				statement := fmt.Sprintf("INSERT INTO t VALUES (%d, 'w%d') ON CONFLICT (id) DO UPDATE SET v = excluded.v", n*7%200, n)
				if n%4 == 0 {
					statement = fmt.Sprintf("DELETE FROM t WHERE id = %d", n*3%199)
				}
				if _, err := s.db.ExecContext(t.Context(), statement); err != nil {
					t.Errorf("%s: %v", s.Name, err)
					return
				}
				tick()
			}
		})
	}
	for round := 0; round < 6 || writes.Load() < 500 && !t.Failed(); round++ {
		wantDifferences(t, a.verified(1), "t id=300 values [v]", "t id=300 values [v]")
	}
	c.verified(0, "--repair")
	wantVerifiedEqual(t, b)
	stop()
	settle(a, b, c)
	wantEqual(t, "t", a, b, c)
}

func TestScheduledAuditRepairsByItself(t *testing.T) {
	engines(t, func(t *testing.T, engine lab.Engine) {
		a, b := newSite(t, "a", sqlite, tableT), newSite(t, "b", engine, tableT)
		a.Config = `schedule: {audit: "@every 1s"}`
		startLine(a, b)
		a.fill(1, 20)
		settle(a, b)
		b.execUnseen("DELETE FROM t WHERE id = 7")
		awaitRows(t, b, "SELECT count(*) FROM t", "20")
		awaitLog(t, a, "the audit found rows that differed")
		if status := a.status(); status.LastAudit == nil || !status.LastAudit.Equal || status.Schedules[0].Next.IsZero() {
			t.Errorf("the status has the audit %+v and the schedules %+v", status.LastAudit, status.Schedules)
		}
	})
}
