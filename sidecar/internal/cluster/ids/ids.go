// Package ids keeps nodes from generating the same ids. Under ids: stride, each node takes a slot,
// and its sequences give only the ids that fall in that slot. Ranges serves users who give each
// node's sequences a START of their own instead.
package ids

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/members"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

// SQLiteRemedy is what to do where ids cannot have a stride. SQLite's next id is
// above the greatest in the table, whoever wrote that, and no trigger can alter it.
const SQLiteRemedy = "let the application choose ids that cannot collide, such as UUIDs or random integers, or insert on one node only"

// Generated lists the columns of t that the database numbers, and that must be unique.
func Generated(t *dbadapter.Table) (columns []int) {
	for i, c := range t.Columns {
		inIndex := func(x dbadapter.Index) bool { return x.Unique && slices.Contains(x.Columns, i) }
		if c.Serial && (slices.Contains(t.Key, i) || slices.Contains(t.PrimaryKey, i) || slices.ContainsFunc(t.Indexes, inIndex)) {
			columns = append(columns, i)
		}
	}
	return columns
}

// Strider keeps the database's sequences in the node's slot.
type Strider struct {
	core     *core.Core
	problems atomic.Pointer[[]string]

	// What the last round saw. Only the core's goroutine uses these.
	tables            []*store.Table
	settings, members version.Vector
	warned            bool
}

// New returns a Strider for Run to run.
func New(c *core.Core) *Strider { return &Strider{core: c} }

// Problems says why the node's ids may collide with another's.
func (st *Strider) Problems() []string {
	if problems := st.problems.Load(); problems != nil {
		return *problems
	}
	return nil
}

// retryInterval spaces the attempts on a sequence that is locked, or not rowcast's to alter.
const retryInterval = time.Second

var errUnfinished = errors.New("a sequence has no stride yet")

// Run follows the schema and the other nodes' slots until ctx ends. It returns
// at once without ids: stride.
func (st *Strider) Run(ctx context.Context) {
	for st.core.Config().IDs == config.IDsStride {
		// Whatever ends the wait, the cure is to try again.
		_ = st.core.Await(ctx, func(s *core.Session) (bool, error) { return false, st.round(s) })
		select {
		case <-ctx.Done():
			return
		case <-time.After(retryInterval):
		}
	}
}

// Begin does a first round, so that a node which has started has its stride.
func (st *Strider) Begin(ctx context.Context) {
	if st.core.Config().IDs == config.IDsStride {
		_ = st.core.Do(ctx, st.round) // Run tries again
	}
}

// round does nothing unless the schema has been read again, or a choice of slot may have changed.
func (st *Strider) round(s *core.Session) (err error) {
	tables, settings, registry := s.Store().Tables(), s.Store().Table(store.Settings).Vector(), s.Store().Table(store.Members).Vector()
	sameSchema := st.tables != nil && &tables[0] == &st.tables[0]
	if sameSchema && maps.Equal(settings, st.settings) && maps.Equal(registry, st.members) {
		return nil
	}
	if s.Store().Engine() == dbadapter.SQLite {
		st.warnOfSQLite(s)
	} else if err := st.stride(s, sameSchema); err != nil {
		st.tables = nil
		return err
	}
	st.tables, st.settings, st.members = tables, settings.Join(nil), registry.Join(nil)
	return nil
}

func (st *Strider) warnOfSQLite(s *core.Session) {
	var names []string
	for _, t := range s.UserTables() {
		if Generated(t.Def()) != nil {
			names = append(names, t.Def().Name)
		}
	}
	if names != nil && !st.warned {
		st.warned = true
		st.core.Logger.Warn("ids: stride has no effect on SQLite, whose ids may collide with other nodes'; "+SQLiteRemedy, "tables", strings.Join(names, ", "))
	}
}

func (st *Strider) stride(s *core.Session, sameSchema bool) error {
	mine, others, moved, err := st.takeSlot(s.Store())
	if err != nil {
		return err
	}
	problems := mine.clashes(others)
	var unfinished error
	for _, t := range s.UserTables() {
		if sameSchema && !moved || Generated(t.Def()) == nil {
			continue
		}
		// ErrBusy is not passed on: quick retries would hold up the application's inserts.
		if err := s.DB.Stride(s.Context(), t.Def(), mine.Slot, mine.Stride); errors.Is(err, dbadapter.ErrSchemaChanged) {
			return err
		} else if err != nil {
			problems, unfinished = append(problems, fmt.Sprintf("the ids of table %s have no stride yet: %v", t.Def().Name, err)), errUnfinished
		}
	}
	for _, problem := range problems {
		if !slices.Contains(st.Problems(), problem) {
			st.core.Logger.Warn(problem)
		}
	}
	st.problems.Store(&problems)
	return unfinished
}

// takeSlot makes sure that the settings have a slot for this node.
func (st *Strider) takeSlot(s *store.Store) (mine slotChoice, others []slotChoice, moved bool, err error) {
	before, others, err := readSlotChoices(s)
	if err != nil {
		return mine, nil, false, err
	}
	mine = before
	mine.Member, mine.Node = members.Self(s).Key, s.Name()
	mine = mine.next(st.core.Config(), others, time.Now().UnixMicro())
	if mine == before {
		return mine, others, false, nil
	}
	value, err := json.Marshal(mine)
	if err == nil {
		err = s.System().PutItems(s.Table(store.Settings), []store.Item{{Key: keyPrefix + mine.Member, Value: value}})
	}
	if err == nil {
		st.core.Logger.Info("generating ids in a slot of this node's own", "slot", mine.Slot, "stride", mine.Stride)
	}
	return mine, others, true, err
}

// Above returns the least id above another that the node may give to a row.
func Above(s *store.Store, id int64) (int64, error) {
	mine, _, err := readSlotChoices(s)
	if mine.Stride == 0 {
		return id + 1, err
	}
	stride := int64(mine.Stride)
	return id + 1 + ((int64(mine.Slot)-id-1)%stride+stride)%stride, err
}
