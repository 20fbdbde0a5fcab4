package replica

import (
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/rowcast/rowcast/dbadapter"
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

// refreshRetry is how soon a table that was locked is tried again.
const refreshRetry = 500 * time.Millisecond

func (r *Replica) refreshStore() error {
	r.needsRefresh = true
	unfinished, err := r.store.Schema().Refresh()
	if err == nil && r.store.Schema().HasNoTables() {
		var created bool
		created, err = r.createTables()
		if created {
			unfinished, err = r.store.Schema().Refresh()
		}
	}
	if err != nil {
		return err
	}
	r.needsRefresh = false
	if unfinished {
		r.refresh.schedule(r.now + refreshRetry)
	}
	r.suspensions.noteSkipped()
	r.drain.schedule(r.now)
	r.recount.schedule(r.now)
	r.parked = parkedRetrier{replica: r, waiting: true}
	r.sawCatalog = r.sawCatalog || slices.ContainsFunc(r.links, func(l *Link) bool { return l.Met() && !l.catalog.Unfinished })
	if !r.rebuildCatalog(unfinished || r.awaitsTables()) {
		return nil
	}
	r.suspensions.forgiveFailures()
	// The tail may have cuts of a table that has since started afresh, and lacks new baselines.
	r.tail.clear()
	for _, l := range r.links {
		l.paused = l.pauses()
		if l.Met() {
			l.share()
			l.receiver.dropQueue()
		}
	}
	for _, l := range r.links {
		if l.greeting != nil {
			l.sendCatalog()
			l.serve.schedule(r.now)
		}
	}
	return nil
}

// awaitsTables reports whether the node has no tables, and has yet to learn the cluster's.
func (r *Replica) awaitsTables() bool {
	return r.opts.Joins && r.store.Schema().HasNoTables() && !r.sawCatalog
}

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

func (l *Link) sendCatalog() {
	c := &wire.Catalog{Version: l.replica.catalog.version, Unfinished: l.replica.catalog.unfinished, Paused: l.paused, Have: version.Frontier{}, InitialCopyTargets: version.Frontier{}}
	l.visible = map[string]bool{store.Members: true, store.Settings: true}
	for _, info := range l.replica.catalog.tables {
		info.Groups = common(info.Groups, l.groups)
		if info.Groups == nil {
			c.Hidden++
			continue
		}
		c.Tables = append(c.Tables, info)
		l.visible[info.Name], l.visible[store.ConflictLog(info.Name)] = true, true
	}
	for name := range l.visible {
		t := l.replica.store.Table(name)
		c.Have.Add(name, t.Vector().Dots()...)
		c.InitialCopyTargets.Add(name, t.InitialCopyTarget().Dots()...)
	}
	l.takeUntold()
	l.replica.laziness.askToHold()
	l.send(c)
}

// takeCatalog starts over with a peer, which has dropped what it was sent and had not applied.
func (l *Link) takeCatalog(c *wire.Catalog) {
	l.catalog, l.heard, l.sender.sent = c, version.Frontier{}, version.Frontier{}
	l.heard.Merge(c.Have)
	l.sender.sent.Merge(c.Have)
	l.share()
	if l.replica.store.Schema().HasNoTables() && !c.Unfinished {
		l.replica.Notice(dbadapter.News{Schema: true})
	}
}
