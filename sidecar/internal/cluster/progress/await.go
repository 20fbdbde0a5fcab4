package progress

import (
	"context"
	"fmt"

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

// Goal is what Await waits for.
type Goal struct {
	// Frontier has the writes that this node must have. Tables of which it has no
	// full copy are passed over, since their writes will never arrive.
	Frontier version.Frontier
	// Hurry asks the neighbours for the writes at once. Without it, a table with
	// the lazy strategy gets them only when its tolerance is used up.
	Hurry bool
	// Ready also waits until the node as a whole is ready, as /readyz would say.
	Ready bool
	// Then, if set, runs as a function of Core.Await does, each time that the rest
	// of the goal is met. The wait goes on until it reports done, or fails.
	Then func(*core.Session) (done bool, err error)
}

// Await returns once this node has met a goal. If it fails, lacks says what was missing
// when it last looked, in words that follow "this node". It is empty if Await never got to look.
func Await(ctx context.Context, c *core.Core, goal Goal) (lacks string, err error) {
	tables := goal.Frontier.Tables()
	err = c.Await(ctx, func(s *core.Session) (bool, error) {
		lacks = ""
		if state := c.Copy(); goal.Ready && state != api.CopyReady {
			lacks = "is " + string(state)
		}
		// Every table is looked at, so that all which are behind are hurried together.
		for _, name := range tables {
			t := s.Store().Table(name)
			if t == nil || t.Partial() || t.Vector().CoversAll(goal.Frontier[name]) {
				continue
			}
			if goal.Hurry {
				s.Laziness().Want(t, goal.Frontier[name])
			}
			if lacks == "" {
				lacks = "lacks changes to " + describeTable(t)
			}
		}
		if lacks != "" || goal.Then == nil {
			return lacks == "", nil
		}
		return goal.Then(s)
	})
	return lacks, err
}

func describeTable(t *store.Table) string {
	if t.IsSystem() {
		return "rowcast's own tables"
	}
	return fmt.Sprintf("table %q", t.Def().Name)
}
