package ids

import (
	"context"
	"encoding/json"
	"maps"
	"time"

	"github.com/rowcast/rowcast/dbadapter/postgres"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/members"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

// startsPrefix and a member's key make the key of its starts in the settings.
const startsPrefix = "id-starts/"

// starts has the START of a node's sequences, by the cluster's names for the
// table and the column. Those that start at 1 are left out. It is stored and sent as JSON.
type starts map[string]map[string]int64

// Ranges serves users who give each node's sequences a START of their own. It
// tells the nodes of each other's, so that no sequence follows an arriving id
// into another node's range.
type Ranges struct {
	core *core.Core

	// What the last round saw. Only the core's goroutine uses these.
	tables   []*store.Table
	settings version.Vector
	copied   bool // a copy has come in since the sequences last jumped
	retryAt  time.Duration
}

// NewRanges returns a Ranges for Run to run.
func NewRanges(c *core.Core) *Ranges { return &Ranges{core: c} }

// Begin does a first round, so that the node has its starts to tell when it meets a peer.
func (r *Ranges) Begin(ctx context.Context) {
	_ = r.core.Do(ctx, func(s *core.Session) error { // Run tries again
		_, err := r.round(s)
		return err
	})
}

// Run follows the schema and the other nodes until ctx ends. It returns at once on SQLite.
func (r *Ranges) Run(ctx context.Context) {
	for r.core.Await(ctx, r.round) != nil {
		select {
		case <-ctx.Done():
			return
		case <-time.After(retryInterval):
		}
	}
}

func (r *Ranges) round(s *core.Session) (done bool, err error) {
	db, ok := s.DB.(*postgres.DB)
	if !ok {
		return true, nil
	}
	if err := r.shareStarts(s, db); err != nil {
		return false, err
	}
	r.jump(s, db)
	return false, nil
}

// jump moves sequences past arriving ids that are far ahead of them. It waits while a copy is
// coming in, because the rows of a copy arrive before the settings that say which ranges belong to
// other nodes.
func (r *Ranges) jump(s *core.Session, db *postgres.DB) {
	for _, p := range s.Peers() {
		if neighbour, ok := s.Neighbour(s.Now(), p.Link); ok && neighbour.Receiving {
			r.copied = true
			return
		}
	}
	if !r.copied && !db.JumpsPending() || s.Now() < r.retryAt {
		return
	}
	failed := false
	for _, t := range s.UserTables() {
		// One table's lock or fault must not keep the others' sequences behind.
		if err := db.MakeJumps(s.Context(), t.Def(), r.copied); err != nil {
			r.core.Logger.Debug("move a sequence past the ids that arrived", "table", t.Def().Name, "error", err)
			failed, r.retryAt = true, s.Now()+retryInterval
		}
	}
	r.copied = r.copied && failed
}

// shareStarts does nothing unless the schema has been read again, or the settings have changed.
func (r *Ranges) shareStarts(s *core.Session, db *postgres.DB) error {
	tables, settings := s.Store().Tables(), s.Store().System().SettingsTable().Vector()
	if r.tables != nil && &tables[0] == &r.tables[0] && maps.Equal(settings, r.settings) {
		return nil
	}
	stored, err := s.Store().System().SettingsUnder(startsPrefix)
	if err != nil {
		return err
	}
	self := members.Self(s.Store()).Key
	var others []starts
	for member, text := range stored {
		var theirs starts
		if member != self && json.Unmarshal([]byte(text), &theirs) == nil {
			others = append(others, theirs)
		}
	}
	mine := starts{}
	for _, t := range s.UserTables() {
		own, avoid := map[string]int64{}, map[string][]int64{}
		for column, start := range db.SequenceStarts(t.Def()) {
			shared := r.core.Config().SharedColumn(t.Def().Name, column)
			if start != 1 {
				own[shared] = start
				mine[t.Name()] = own
			}
			for _, theirs := range others {
				if start, ok := theirs[t.Name()][shared]; ok {
					avoid[column] = append(avoid[column], start)
				}
			}
		}
		db.AvoidRanges(t.Def(), avoid)
	}
	if err := publish(s.Store(), self, mine, stored[self]); err != nil {
		return err
	}
	r.tables, r.settings = tables, settings.Join(nil)
	return nil
}

// publish stores a node's starts, unless they are as before.
func publish(s *store.Store, member string, mine starts, before string) error {
	value, err := json.Marshal(mine)
	if err != nil || string(value) == before || before == "" && len(mine) == 0 {
		return err
	}
	return s.System().PutItems(s.System().SettingsTable(), []store.Item{{Key: startsPrefix + member, Value: value}})
}
