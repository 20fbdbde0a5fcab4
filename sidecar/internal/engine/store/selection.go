package store

import (
	"fmt"
	"slices"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
)

// This file chooses which of the database's tables replicate, and under what names.

// Preview sets the Key of the tables that would replicate, and lists those that
// should and cannot. It needs no database, and so no installation.
func Preview(defs []*dbadapter.Table, settings func(table string) TableSettings) []Skipped {
	schema := Schema{store: &Store{opts: Options{Settings: settings}}}
	schema.choose(defs)
	return schema.skipped
}

// choose picks the tables to replicate, their keys, and their names in the cluster.
func (sc *Schema) choose(defs []*dbadapter.Table) (wanted []wantedTable) {
	sc.skipped = nil
	var fit []wantedTable
	wantedBy := map[string]int{}
	for _, def := range defs {
		settings := sc.store.opts.Settings(def.Name)
		if settings.Exclude {
			continue
		}
		// A table that has replicated and is unfit now, as when a right was revoked, keeps its triggers and is suspended.
		suspends := def.Unfit != "" && sc.presentName(def) != "" && def.ChooseKey(settings.Key) == nil
		if def.Unfit != "" && !suspends {
			sc.skipped = append(sc.skipped, Skipped{Table: def.Name, Reason: def.Unfit, Stalled: sc.Knew(settings.Name)})
		} else if err := def.ChooseKey(settings.Key); err != nil {
			sc.skipped = append(sc.skipped, Skipped{Table: def.Name, Reason: err.Error()})
		} else {
			fit = append(fit, wantedTable{def: def, settings: settings})
			wantedBy[settings.Name]++
		}
	}
	// A table that replicates under a name keeps it, whatever is created beside it.
	owners := map[string]string{}
	for i := range fit {
		f := &fit[i]
		present := sc.presentName(f.def)
		// PostgreSQL allows names that differ only in case, and those keep their own.
		twin := wantedBy[f.settings.Name] > 1 && present != f.settings.Name
		if (twin || present == f.def.Name) && strings.ToLower(f.def.Name) == f.settings.Name {
			f.settings.Name = f.def.Name
		}
		if owners[f.settings.Name] == "" || present == f.settings.Name {
			owners[f.settings.Name] = f.def.Name
		}
	}
	for _, f := range fit {
		if owner := owners[f.settings.Name]; owner == f.def.Name {
			wanted = append(wanted, f)
		} else {
			reason := fmt.Sprintf("its name in the cluster, %q, is also that of table %q; give it another with as: in the config", f.settings.Name, owner)
			sc.skipped = append(sc.skipped, Skipped{Table: f.def.Name, Reason: reason})
		}
	}
	return sc.withinTablesMax(wanted)
}

// withinTablesMax skips the tables over the limit. Those that already replicate keep their place.
func (sc *Schema) withinTablesMax(wanted []wantedTable) []wantedTable {
	over := len(wanted) - TablesMax
	for i := len(wanted) - 1; i >= 0 && over > 0; i-- {
		if def := wanted[i].def; def.Number == 0 {
			sc.skipped = append(sc.skipped, Skipped{Table: def.Name, Reason: fmt.Sprintf("at most %d tables replicate; choose them with --table or --exclude", TablesMax)})
			wanted, over = slices.Delete(wanted, i, i+1), over-1
		}
	}
	return wanted
}

// presentName is the name in the cluster that a table's triggers log for, or "".
func (sc *Schema) presentName(def *dbadapter.Table) string {
	if t := sc.store.known[def.Number]; t != nil {
		return t.state.Name
	}
	return ""
}
