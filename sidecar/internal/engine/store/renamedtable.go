package store

import (
	"slices"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
)

// One way to rebuild a table is to rename it, create it again, copy the rows and
// drop the old one. The triggers follow the rename, but the state belongs with the
// name: under a fresh one the copy would count as new writes.

// rebuildAfterRenameMax is how long after a rename a new table of the old name may be a rebuild.
const rebuildAfterRenameMax = time.Minute

// lastRename is a table's last rename, in the cluster's names. It is stored as JSON.
type lastRename struct {
	From string    `json:"from"`
	To   string    `json:"to"`
	At   time.Time `json:"at"`
}

// followRebuilds gives a rebuilt table the state of the one that was renamed to make
// room for it. It returns the tables whose rows have yet to be copied: rows from
// peers would make that copy fail.
func (sc *Schema) followRebuilds(defs []*dbadapter.Table, wanted []wantedTable) (unfilled []*dbadapter.Table, err error) {
	present, now := make(map[string]bool, len(defs)), sc.store.opts.Now()
	for _, def := range defs {
		name := sc.store.opts.Settings(def.Name).Name
		present[name], present[def.Name] = true, true
		if t := sc.store.known[def.Number]; t != nil && !slices.Contains([]string{name, def.Name, retiredName}, t.state.Name) {
			sc.store.saveTable(t, func(state *tableState) { state.LastRename = lastRename{state.Name, name, now} })
		}
	}
	tables := sc.store.userTablesKnown()
	for _, t := range tables {
		a := t.state.LastRename
		if a.From == "" || present[a.To] && now.Sub(a.At) > rebuildAfterRenameMax {
			continue
		}
		i := slices.IndexFunc(wanted, func(f wantedTable) bool { return f.settings.Name == a.From })
		if i < 0 || wanted[i].def.Number == t.number() {
			continue
		}
		if slices.ContainsFunc(tables, func(other *Table) bool { return other != t && other.state.Name == a.From }) {
			continue
		}
		if def := wanted[i].def; present[a.To] && def.Number == 0 {
			if empty, err := sc.isEmpty(def); err != nil {
				return nil, err
			} else if empty {
				unfilled = append(unfilled, def)
				continue
			}
		}
		if t.state.Name != a.From && sc.store.last.Seq > 0 {
			sc.store.newOrigin() // as for any rename: see recognize
		}
		sc.store.saveTable(t, func(state *tableState) { state.Name, state.LastRename = a.From, lastRename{} })
	}
	return unfilled, nil
}

func (sc *Schema) isEmpty(def *dbadapter.Table) (empty bool, err error) {
	err = sc.store.read(func(w *work) error {
		rows, err := w.Reader.Count(def, dbadapter.AboutAll)
		empty = rows == 0
		return err
	})
	return empty, err
}
