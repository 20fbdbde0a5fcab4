package replica

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// catalog is the user's tables as neighbours are told of them.
type catalog struct {
	version uint64
	tables  []wire.TableInfo
	digest  uint64
	// unfinished says that tables are missing for now: locked, or yet to be created.
	unfinished bool
}

// sharing is which tables replicate over a link.
type sharing struct {
	// visible has the tables that the peer has been told of.
	visible map[string]bool
	catalog *wire.Catalog // the peer's

	shared []*store.Table
	byName map[string]*store.Table
	infos  map[string]*wire.TableInfo // the peer's descriptions of those
	// alike says that every table of either node is shared.
	alike      bool
	mismatches []Mismatch
}

// Mismatch is a way in which a neighbour's schema differs.
type Mismatch struct {
	Table string
	How   string // follows the neighbour's name
}

// refreshRetry is how soon a table that was locked is tried again.
const refreshRetry = 500 * time.Millisecond

func (r *Replica) refreshStore() error {
	r.needsRefresh = true
	unfinished, err := r.store.Refresh()
	if err == nil && r.store.HasNoTables() {
		var created bool
		if created, err = r.createTables(); created {
			unfinished, err = r.store.Refresh()
		}
	}
	if err != nil {
		return err
	}
	if r.needsRefresh = false; unfinished {
		r.refresh.schedule(r.now + refreshRetry)
	}
	r.noteSkipped()
	r.drain.schedule(r.now)
	r.recount.schedule(r.now)
	r.parked = parkedCursor{waiting: true}
	r.sawCatalog = r.sawCatalog || slices.ContainsFunc(r.links, func(l *Link) bool { return l.Met() && !l.catalog.Unfinished })
	if !r.rebuildCatalog(unfinished || r.awaitsTables()) {
		return nil
	}
	r.forgiveFailures()
	// The tail may have cuts of a table that has since started afresh, and lacks new baselines.
	r.tail.clear()
	for _, l := range r.links {
		if l.paused = r.pauses(l); l.Met() {
			r.share(l)
			l.dropQueue()
		}
	}
	for _, l := range r.links {
		if l.greeting != nil {
			r.sendCatalog(l)
			l.serve.schedule(r.now)
		}
	}
	return nil
}

// awaitsTables reports whether the node has no tables, and has yet to learn the cluster's.
func (r *Replica) awaitsTables() bool { return r.opts.Joins && r.store.HasNoTables() && !r.sawCatalog }

// rebuildCatalog reports whether the tables have changed.
func (r *Replica) rebuildCatalog(unfinished bool) bool {
	var tables []wire.TableInfo
	digest := xxh3.New()
	for _, t := range r.store.Tables() {
		if def := t.Def(); !t.IsSystem() {
			info := wire.TableInfo{Name: t.Name(), Groups: r.opts.GroupsOf(def.Name), Def: def, Columns: t.Layout().Encoded, Layout: t.Layout(), Partial: t.Partial()}
			tables = append(tables, info)
			_ = json.NewEncoder(digest).Encode(info) // a hash cannot fail, nor can these types
			fmt.Fprint(digest, def.Number)
		}
	}
	if r.catalog.version > 0 && r.catalog.digest == digest.Sum64() && r.catalog.unfinished == unfinished {
		return false
	}
	r.catalog = catalog{version: r.catalog.version + 1, tables: tables, digest: digest.Sum64(), unfinished: unfinished}
	return true
}

func (r *Replica) sendCatalog(l *Link) {
	c := &wire.Catalog{Version: r.catalog.version, Unfinished: r.catalog.unfinished, Paused: l.paused, Have: version.Frontier{}, InitialCopyTargets: version.Frontier{}}
	l.visible = map[string]bool{store.Members: true, store.Settings: true}
	for _, info := range r.catalog.tables {
		if info.Groups = common(info.Groups, l.groups); info.Groups == nil {
			c.Hidden++
			continue
		}
		c.Tables = append(c.Tables, info)
		l.visible[info.Name], l.visible[store.ConflictLog(info.Name)] = true, true
	}
	for name := range l.visible {
		t := r.store.Table(name)
		c.Have.Add(name, t.Vector().Dots()...)
		c.InitialCopyTargets.Add(name, t.InitialCopyTarget().Dots()...)
	}
	l.takeUntold()
	r.askToHold()
	l.send(c)
}

// takeCatalog starts over with a peer, which has dropped what it was sent and had not applied.
func (r *Replica) takeCatalog(l *Link, c *wire.Catalog) {
	l.catalog, l.heard, l.sent = c, version.Frontier{}, version.Frontier{}
	l.heard.Merge(c.Have)
	l.sent.Merge(c.Have)
	r.share(l)
	if r.store.HasNoTables() && !c.Unfinished {
		r.Notice(dbadapter.News{Schema: true})
	}
}

// share works out which tables replicate over a link, and ends whatever was
// under way for those that did.
func (r *Replica) share(l *Link) {
	before := l.mismatches
	l.sharing = sharing{visible: l.visible, catalog: l.catalog, byName: map[string]*store.Table{}, infos: map[string]*wire.TableInfo{}}
	l.flooding, l.transfer, l.mine, l.theirs = false, nil, nil, nil
	l.offer, l.granted = nil, false
	l.restartHolds()
	l.ahead, l.lacking = version.Frontier{}, nil
	if l.missedPurges == nil {
		l.missedPurges = map[string]store.MissedPurge{}
	}
	l.shared = []*store.Table{r.store.Table(store.Members), r.store.Table(store.Settings)}
	theirs := map[string]*wire.TableInfo{}
	for i := range l.catalog.Tables {
		theirs[l.catalog.Tables[i].Name] = &l.catalog.Tables[i]
	}
	for _, mine := range r.catalog.tables {
		t, info := r.store.Table(mine.Name), theirs[mine.Name]
		if delete(theirs, mine.Name); info == nil || common(mine.Groups, info.Groups) == nil {
			if common(mine.Groups, l.groups) != nil && len(l.catalog.Tables) > 0 {
				l.mismatches = append(l.mismatches, Mismatch{mine.Name, "does not replicate this table"})
			}
			continue
		}
		how, keyed := t.Mismatch(info.Layout, info.Def.Key)
		if how != "" {
			l.mismatches = append(l.mismatches, Mismatch{mine.Name, how})
		}
		if cached := mine.Partial || info.Partial; cached && keyed && !l.Paused() {
			l.shared = append(l.shared, t.Conflicts())
			if mine.Partial {
				r.store.Joined()
			}
		} else if keyed && !l.Paused() {
			l.shared, l.infos[mine.Name] = append(l.shared, t, t.Conflicts()), info
		}
	}
	for _, info := range l.catalog.Tables {
		if theirs[info.Name] != nil && r.wants(l, info.Def.Name) && !r.store.HasNoTables() {
			l.mismatches = append(l.mismatches, Mismatch{info.Name, "has this table, and this node does not replicate it; create it here to receive its rows"})
		}
	}
	l.alike = len(l.infos) == len(r.catalog.tables) && len(l.infos) == len(l.catalog.Tables)+l.catalog.Hidden
	for _, t := range l.shared {
		l.byName[t.Name()] = t
		l.ahead.Add(t.Name(), l.heard[t.Name()].Beyond(t.Vector())...)
		l.noteMissedPurge(t)
		r.forgetDropped(t)
		r.store.NotePeerHas(t, l.heard[t.Name()])
		r.store.SetInitialCopyTarget(t, l.heard[t.Name()].Join(l.catalog.InitialCopyTargets[t.Name()]))
	}
	if len(l.infos) > 0 {
		r.store.Joined()
	}
	r.endInitialCopies(l)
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
	r.store.ForgetDroppedColumns(t, layouts)
}

// endInitialCopies ends the first copy of tables in which the node has all that a peer with a complete copy has.
func (r *Replica) endInitialCopies(l *Link) {
	for _, t := range r.store.NotReady() {
		if heard := l.heard[t.Name()]; len(t.InitialCopyTarget()) > 0 && l.byName[t.Name()] == t && heard.CoversAll(l.catalog.InitialCopyTargets[t.Name()]) {
			r.store.EndInitialCopyAt(t, heard)
		}
	}
}

// wants reports whether the node's settings take in a table of that name from a link.
func (r *Replica) wants(l *Link, table string) bool {
	return !r.opts.Settings(table).Exclude && common(r.opts.GroupsOf(table), l.groups) != nil
}

// createTables creates the neighbours' tables in a database that has none. That happens
// once: afterwards tables are the business of the application's own migrations.
func (r *Replica) createTables() (created bool, err error) {
	var infos []wire.TableInfo
	for _, l := range r.links {
		for i := 0; l.Met() && !l.catalog.Unfinished && i < len(l.catalog.Tables); i++ {
			info := l.catalog.Tables[i]
			if r.wants(l, info.Def.Name) && !slices.ContainsFunc(infos, func(other wire.TableInfo) bool { return other.Name == info.Name }) {
				infos = append(infos, info)
			}
		}
	}
	if infos == nil {
		return false, nil
	}
	notes, err := r.store.CreateTables(r.localDefs(infos))
	if err != nil {
		return false, fmt.Errorf("create the cluster's tables: %w", err)
	}
	r.opts.Logger.Info("created the cluster's tables", "tables", len(infos))
	for _, note := range notes {
		r.opts.Logger.Warn("not carried over: " + note)
	}
	r.notCarried = notes
	return true, nil
}

// localDefs keeps a peer's names where this node's settings map them to the same
// names in the cluster, and uses those otherwise.
func (r *Replica) localDefs(infos []wire.TableInfo) []*dbadapter.Table {
	defs := make([]*dbadapter.Table, len(infos))
	for i, info := range infos {
		def := *info.Def
		if r.opts.Settings(def.Name).Name != info.Name {
			if def.Name = info.Name; !strings.HasPrefix(def.Name, def.Schema+".") {
				def.Schema = ""
			}
		}
		settings := r.opts.Settings(def.Name)
		def.Columns, def.ForeignKeys = slices.Clone(def.Columns), slices.Clone(def.ForeignKeys)
		for j, c := range info.Layout.Columns {
			if settings.Column(def.Columns[j].Name) != c.Name {
				def.Columns[j].Name = c.Name
			}
		}
		if chosen := def; chosen.ChooseKey(nil) != nil {
			// The peer's settings name the key. Here an index must.
			def.PrimaryKey = def.Key
		}
		defs[i] = &def
	}
	for _, def := range defs {
		for k := range def.ForeignKeys {
			key := &def.ForeignKeys[k]
			i := slices.IndexFunc(infos, func(info wire.TableInfo) bool { return strings.EqualFold(info.Def.Name, key.Parent) })
			if i < 0 {
				continue
			}
			key.Parent, key.ParentColumns = defs[i].Name, slices.Clone(key.ParentColumns)
			for n, name := range key.ParentColumns {
				if c := infos[i].Def.Column(name); c >= 0 {
					key.ParentColumns[n] = defs[i].Columns[c].Name
				}
			}
		}
	}
	return defs
}
