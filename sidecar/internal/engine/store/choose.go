package store

import (
	"fmt"
	"slices"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
)

// Preview sets the Key of the tables that would replicate, and lists those that
// should and cannot. It needs no database, and so no installation.
func Preview(defs []*dbadapter.Table, settings func(table string) TableSettings) []Skipped {
	s := Store{opts: Options{Settings: settings}}
	s.choose(defs)
	return s.skipped
}

// choose picks the tables to replicate, their keys, and their names in the cluster.
func (s *Store) choose(defs []*dbadapter.Table) (wanted []wantedTable) {
	s.skipped = nil
	var fit []wantedTable
	claims := map[string]int{}
	for _, def := range defs {
		settings := s.opts.Settings(def.Name)
		if settings.Exclude {
			continue
		}
		// A table that has replicated and is unfit now, as when a right was revoked, keeps its triggers and is suspended.
		suspends := def.Unfit != "" && s.presentName(def) != "" && def.ChooseKey(settings.Key) == nil
		if def.Unfit != "" && !suspends {
			s.skipped = append(s.skipped, Skipped{Table: def.Name, Reason: def.Unfit, Stalled: s.Knew(settings.Name)})
		} else if err := def.ChooseKey(settings.Key); err != nil {
			s.skipped = append(s.skipped, Skipped{Table: def.Name, Reason: err.Error()})
		} else {
			fit = append(fit, wantedTable{def: def, settings: settings})
			claims[settings.Name]++
		}
	}
	// A table that replicates under a name keeps it, whatever is created beside it.
	owners := map[string]string{}
	for i := range fit {
		f := &fit[i]
		present := s.presentName(f.def)
		// PostgreSQL allows names that differ only in case, and those keep their own.
		twin := claims[f.settings.Name] > 1 && present != f.settings.Name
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
			s.skipped = append(s.skipped, Skipped{Table: f.def.Name, Reason: reason})
		}
	}
	return s.withinTablesMax(wanted)
}

// withinTablesMax skips the tables over the limit. Those that already replicate keep their place.
func (s *Store) withinTablesMax(wanted []wantedTable) []wantedTable {
	over := len(wanted) - TablesMax
	for i := len(wanted) - 1; i >= 0 && over > 0; i-- {
		if def := wanted[i].def; def.Number == 0 {
			s.skipped = append(s.skipped, Skipped{Table: def.Name, Reason: fmt.Sprintf("at most %d tables replicate; choose them with --table or --exclude", TablesMax)})
			wanted, over = slices.Delete(wanted, i, i+1), over-1
		}
	}
	return wanted
}

// presentName is the name in the cluster that a table's triggers log for, or "".
func (s *Store) presentName(def *dbadapter.Table) string {
	if t := s.known[def.Number]; t != nil {
		return t.state.Name
	}
	return ""
}
