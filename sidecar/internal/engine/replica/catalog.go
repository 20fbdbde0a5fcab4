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

// This file keeps the node's catalog up to date with the database's schema, and exchanges catalogs
// with the neighbours.

// catalog describes the user's tables, in the form in which neighbours are told of them.
type catalog struct {
	// version grows with every change. Messages carry the version that their sender knew, so that those
	// meant for an older catalog can be dropped.
	version uint64
	tables  []wire.TableInfo
	// digest is a hash of the tables, which shows whether a refresh has changed anything.
	digest uint64
	// unfinished says that some tables are left out for now, because they are locked or have yet to be
	// created.
	unfinished bool
}

// refreshRetry is how soon a table that was locked is tried again.
const refreshRetry = 500 * time.Millisecond

// refreshStore has the store read the schema again. If the catalog has changed as a result, every link
// starts over with the new one.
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
	// The tail's cuts are no longer safe to flood. They may be of a table that has since started afresh,
	// and they do not include the baseline of a table that is new.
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

// rebuildCatalog describes the store's tables anew. If the description differs from the last one, it
// gives the catalog a new version and reports true.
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

// sendCatalog tells the peer of the tables in the groups that both nodes are in, and of how much this
// node has of each.
func (l *Link) sendCatalog() {
	r := l.replica
	c := &wire.Catalog{Version: r.catalog.version, Unfinished: r.catalog.unfinished, Paused: l.paused, Have: version.Frontier{}, InitialCopyTargets: version.Frontier{}}
	l.visible = map[string]bool{store.Members: true, store.Settings: true}
	for _, info := range r.catalog.tables {
		info.Groups = common(info.Groups, l.groups)
		if info.Groups == nil {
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
	l.takeUntold() // the catalog itself reports all that this node has
	r.laziness.askToHold()
	l.send(c)
}

// takeCatalog starts over with a peer that has sent a catalog. The peer has dropped the batches that
// it had not yet applied, so only what the catalog says that it has counts as sent.
func (l *Link) takeCatalog(c *wire.Catalog) {
	l.catalog = c
	l.heard, l.sender.sent = version.Frontier{}, version.Frontier{}
	l.heard.Merge(c.Have)
	l.sender.sent.Merge(c.Have)
	l.share()
	if l.replica.store.Schema().HasNoTables() && !c.Unfinished {
		l.replica.Notice(dbadapter.News{Schema: true})
	}
}
