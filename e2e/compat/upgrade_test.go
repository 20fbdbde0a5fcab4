package compat

import (
	"context"
	"fmt"
	"slices"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
)

func TestRollingUpgradeUnderWrites(t *testing.T) {
	released, present := builds(t)
	t.Parallel()
	var sites []*site
	for i, engine := range []lab.Engine{lab.SQLite, lab.Postgres, lab.Postgres, lab.SQLite} {
		s := newSite(t, released, string(rune('a'+i)), engine, tableT, contestedTable)
		if i == 0 {
			s.exec("INSERT INTO contested VALUES (1, 'old')")
		} else {
			link(s, sites[i-1])
		}
		s.start()
		sites = append(sites, s)
	}
	settle(sites...)

	ctx, stopWriters := context.WithCancel(t.Context())
	defer stopWriters()
	var writers []*writer
	for i, s := range sites {
		writers = append(writers, startWriter(ctx, s, i))
	}
	awaitWritesEverywhere(writers, sites)

	// In this order, each program dials the other, and relays between two nodes of the other.
	for _, i := range []int{1, 3, 0, 2} {
		sites[i].stop()
		for _, w := range writers {
			w.awaitSteps(10)
		}
		sites[i].startAs(present)
		awaitWritesEverywhere(writers, sites)
		// The manual has the operator run this before going on to the next node.
		settle(sites...)
	}

	stopWriters()
	var want []string
	for _, w := range writers {
		want = append(want, w.finish()...)
	}
	settle(sites...)
	winner := sites[0].rows("SELECT v FROM contested")
	if !slices.ContainsFunc(writers, func(w *writer) bool { return slices.Equal(winner, []string{w.lastContested()}) }) {
		t.Errorf("the contested row is %q, which is no writer's last write", winner)
	}
	for _, s := range sites {
		s.wantRows(allOfT, want...)
		s.wantRows("SELECT v FROM contested", winner...)
	}
	conflicts := sites[0].conflicts().Conflicts
	if len(conflicts) == 0 {
		t.Error("no writes to the contested row were concurrent")
	}
	for _, conflict := range conflicts {
		if conflict.Table != "contested" {
			t.Errorf("a row with only one writer is in the conflict log: %+v", conflict)
		}
	}
	sites[0].cli("verify")
}

// awaitWritesEverywhere waits until every site has a write that each writer made after the call.
func awaitWritesEverywhere(writers []*writer, sites []*site) {
	t := sites[0].t
	t.Helper()
	for _, w := range writers {
		// The step after the last finished one may have begun before the call.
		later := fmt.Sprintf("SELECT id FROM t WHERE id > %d AND id < %d LIMIT 1", w.firstID+w.steps.Load()+1, w.firstID+idsPerWriter)
		for _, s := range sites {
			testkit.Check(t, lab.Await(patient(t), func() error {
				if len(s.rows(later)) == 0 {
					return fmt.Errorf("%s (%s) gets no new writes from %s (%s)", s.Name, s.Program, w.site.Name, w.site.Program)
				}
				return nil
			}))
		}
	}
}
