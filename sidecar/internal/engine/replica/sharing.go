package replica

import (
	"slices"

	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// sharing records which tables replicate over a link. It is worked out from the two catalogs.
type sharing struct {
	// visible has the tables that the peer has been told of.
	visible map[string]bool
	catalog *wire.Catalog // the peer's

	shared []*store.Table
	byName map[string]*store.Table
	infos  map[string]*wire.TableInfo // the peer's descriptions of the shared tables of the user's
	// looserIndexes has the shared tables in which the peer lacks one of this node's unique indexes.
	looserIndexes map[string]bool
	// alike says that every table of either node is shared.
	alike      bool
	mismatches []Mismatch
}

// Mismatch is a way in which a neighbour's schema differs.
type Mismatch struct {
	Table string
	How   string // a phrase that reads on from the neighbour's name
}

// share works out which tables replicate over a link, after either catalog has changed. It ends any
// transfer or comparison that was under way, since its tables may have changed.
func (l *Link) share() {
	r := l.replica
	before := l.mismatches
	l.sharing = sharing{visible: l.visible, catalog: l.catalog, byName: map[string]*store.Table{}, infos: map[string]*wire.TableInfo{}}
	l.looserIndexes = map[string]bool{}
	l.sender.enter(behind)
	l.comparer.mine, l.comparer.theirs = nil, nil
	l.receiver.offer, l.receiver.granted = nil, false
	l.holds.restart()
	l.receiver.ahead, l.receiver.lacking = version.Frontier{}, nil
	if l.receiver.missedPurges == nil {
		l.receiver.missedPurges = map[string]store.MissedPurge{}
	}
	l.shared = []*store.Table{r.store.Table(store.Members), r.store.Table(store.Settings)}
	theirs := map[string]*wire.TableInfo{}
	for i := range l.catalog.Tables {
		theirs[l.catalog.Tables[i].Name] = &l.catalog.Tables[i]
	}
	for _, mine := range r.catalog.tables {
		t, info := r.store.Table(mine.Name), theirs[mine.Name]
		delete(theirs, mine.Name)
		if info == nil || common(mine.Groups, info.Groups) == nil {
			if common(mine.Groups, l.groups) != nil && len(l.catalog.Tables) > 0 {
				l.mismatches = append(l.mismatches, Mismatch{mine.Name, "does not replicate this table"})
			}
			continue
		}
		how, keyed := t.Mismatch(info.Layout, info.Def.Key)
		if how != "" {
			l.mismatches = append(l.mismatches, Mismatch{mine.Name, how})
		}
		// If either node only caches the table, the link carries its conflict log but not its rows.
		if cached := mine.Partial || info.Partial; cached && keyed && !l.Paused() {
			l.shared = append(l.shared, t.Conflicts())
			if mine.Partial {
				r.store.InitialCopy().Joined()
			}
		} else if keyed && !l.Paused() {
			l.shared = append(l.shared, t, t.Conflicts())
			l.infos[mine.Name] = info
			l.looserIndexes[mine.Name] = t.PeerHasLooserIndexes(info.Def, info.Layout)
		}
	}
	for _, info := range l.catalog.Tables {
		if theirs[info.Name] != nil && l.wants(info.Def.Name) && !r.store.Schema().HasNoTables() {
			l.mismatches = append(l.mismatches, Mismatch{info.Name, "has this table, and this node does not replicate it; create it here to receive its rows"})
		}
	}
	l.alike = len(l.infos) == len(r.catalog.tables) && len(l.infos) == len(l.catalog.Tables)+l.catalog.Hidden
	for _, t := range l.shared {
		l.byName[t.Name()] = t
		l.receiver.ahead.Add(t.Name(), l.heard[t.Name()].Beyond(t.Vector())...)
		l.receiver.noteMissedPurge(t)
		r.forgetDropped(t)
		r.store.Deliveries().NotePeerHas(t, l.heard[t.Name()])
		r.store.InitialCopy().SetTarget(t, l.heard[t.Name()].Join(l.catalog.InitialCopyTargets[t.Name()]))
	}
	if len(l.infos) > 0 {
		r.store.InitialCopy().Joined()
	}
	l.receiver.endInitialCopies()
	for _, m := range l.mismatches {
		if !slices.Contains(before, m) {
			r.opts.Logger.Warn("a peer's schema differs: it "+m.How, "peer", l.greeting.Name, "table", m.Table)
		}
	}
}

// forgetDropped tells the store which columns the neighbours still have.
func (r *Replica) forgetDropped(t *store.Table) {
	if !t.HasDroppedColumns() {
		return
	}
	var layouts []*cut.Layout
	for _, l := range r.links {
		if info := l.infos[t.Name()]; info != nil {
			layouts = append(layouts, info.Layout)
		}
	}
	r.store.Schema().ForgetDroppedColumns(t, layouts)
}

// endInitialCopies ends the initial copy of each table in which the peer's own copy is complete and
// this node has all that the peer has. Without this, a node would wait for ever for changes whose only
// source has left.
func (rc *receiver) endInitialCopies() {
	link := rc.link
	for _, t := range rc.replica.store.NotReady() {
		heard := link.heard[t.Name()]
		copying := len(t.InitialCopyTarget()) > 0
		shared := link.byName[t.Name()] == t
		if copying && shared && heard.CoversAll(link.catalog.InitialCopyTargets[t.Name()]) {
			rc.replica.store.InitialCopy().EndIfLevelWith(t, heard)
		}
	}
}

// wants reports whether this node's settings would replicate a table of that name over the link.
func (l *Link) wants(table string) bool {
	return !l.replica.opts.Settings(table).Exclude && common(l.replica.opts.GroupsOf(table), l.groups) != nil
}
