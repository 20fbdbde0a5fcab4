package replica

import (
	"fmt"
	"slices"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// createTables creates the neighbours' tables in a database that has none. It does so only for an
// empty database: afterwards the application's own migrations look after the schema.
func (r *Replica) createTables() (created bool, err error) {
	var infos []wire.TableInfo
	for _, l := range r.links {
		if !l.Met() || l.catalog.Unfinished {
			continue
		}
		for _, info := range l.catalog.Tables {
			if l.wants(info.Def.Name) && !slices.ContainsFunc(infos, func(other wire.TableInfo) bool { return other.Name == info.Name }) {
				infos = append(infos, info)
			}
		}
	}
	if infos == nil {
		return false, nil
	}
	notes, err := r.store.Schema().CreateTables(r.localDefs(infos))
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

// localDefs turns the peers' table definitions into the ones to create here. A table or column keeps
// the name that it has at the peer if this node's settings map that name to the same name in the
// cluster. Otherwise it gets its name in the cluster. Foreign keys follow those names.
func (r *Replica) localDefs(infos []wire.TableInfo) []*dbadapter.Table {
	defs := make([]*dbadapter.Table, len(infos))
	for i, info := range infos {
		def := *info.Def
		if r.opts.Settings(def.Name).Name != info.Name {
			def.Name = info.Name
			if !strings.HasPrefix(def.Name, def.Schema+".") {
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
			// No index of the table can serve as its key, so the peer's settings must have named the key. This
			// node may lack that setting, so the key becomes the primary key.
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
