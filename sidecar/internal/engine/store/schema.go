package store

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
)

// Schema follows the database's tables. It chooses those that replicate, installs their
// triggers, and carries their state across renames, rebuilds and changes of columns.
type Schema struct {
	store *Store

	skipped []Skipped
	// userTables counts the database's tables, whether or not they replicate.
	userTables int
	// tableAges has the tables as of the last Refresh that succeeded, and copyWent
	// says that a recently created one has gone since.
	tableAges     tableAges
	copyWent      bool
	refreshedOnce bool
	// suspended has the causes that were given to Suspend, by local name.
	suspended map[string]error
}

// Skipped is a table that should replicate and cannot.
type Skipped struct {
	Table, Reason string
	// Stalled says that the table has writes to send or to receive, and that a fault prevents it.
	Stalled bool
}

// Skipped lists the tables that cannot replicate, by their local names.
func (sc *Schema) Skipped() []Skipped { return sc.skipped }

// wantedTable is a table of the database that should replicate.
type wantedTable struct {
	def      *dbadapter.Table
	settings TableSettings
	table    *Table
}

// Refresh reads the schema, and captures the tables that should replicate.
// Until it has succeeded, nothing else may be called but Flush. It reports
// unfinished if a lock kept it from some table, for a later call to take up.
func (sc *Schema) Refresh() (unfinished bool, err error) {
	sc.store.changeCount++
	sc.store.refreshedAt = sc.store.changeCount
	defs, err := sc.store.db.Describe(sc.store.ctx)
	if err != nil {
		return false, err
	}
	sc.userTables = len(defs)
	ages := sc.noteTables(defs)
	wanted := sc.choose(defs)
	unfilled, err := sc.followRebuilds(defs, wanted)
	if err != nil {
		return false, err
	}
	for _, def := range unfilled {
		wanted = slices.DeleteFunc(wanted, func(f wantedTable) bool { return f.def == def })
		sc.skipped = append(sc.skipped, Skipped{Table: def.Name, Reason: "it is empty, and has the name of a table that was just renamed; rowcast waits up to a minute for a rebuild to fill it"})
	}
	if err := sc.recognize(wanted); err != nil {
		return false, err
	}
	// The numbers must be stored before a trigger logs under one.
	if err := sc.store.Flush(dbadapter.Lazy); err != nil {
		return false, err
	}
	unfinished, err = sc.releaseOthers(wanted, defs)
	if err != nil {
		return false, err
	}
	tables := []*Table{sc.store.known[membersNumber], sc.store.known[settingsNumber]}
	for _, f := range wanted {
		f.table.suspended = false
		if reason := sc.reasonToSuspend(f.def); reason != "" {
			if err := sc.suspend(f, reason); err != nil {
				return false, err
			}
			continue
		}
		// A table whose triggers are already logging cannot be skipped because of a lock. A drain
		// would then delete its log entries without reading their rows.
		logs := f.def.Number == f.table.number()
		if err := sc.capture(f); errors.Is(err, dbadapter.ErrBusy) && !logs {
			f.table.def = nil
			unfinished = true
			sc.skipped = append(sc.skipped, Skipped{Table: f.def.Name, Reason: "a lock on it keeps rowcast from installing its triggers; rowcast will keep trying", Stalled: true})
		} else if err != nil {
			return false, fmt.Errorf("capture table %q: %w", f.def.Name, err)
		} else {
			tables = append(tables, f.table, f.table.conflicts)
		}
	}
	slices.SortFunc(tables, func(a, b *Table) int { return strings.Compare(a.Name(), b.Name()) })
	sc.store.tables, sc.store.byName = tables, make(map[string]*Table, len(tables))
	sc.store.notReadyKnown = false
	for _, t := range tables {
		sc.store.byName[t.Name()] = t
	}
	sc.saveTableAges(ages)
	// The changes from while a table was suspended must be drained before any row arrives, or that
	// row could overwrite one of them. An empty backlog makes InPieces true, which keeps Apply
	// waiting.
	sc.store.drainer.resuming = slices.DeleteFunc(slices.Clone(tables), func(t *Table) bool { return !t.hasSuspendedChanges() })
	if len(sc.store.drainer.resuming) > 0 && sc.store.drainer.backlog == nil {
		sc.store.drainer.backlog = &backlog{mark: sc.store.drainer.mark}
	}
	return unfinished || unfilled != nil, sc.prepareForDrain(wanted)
}

// userTablesKnown lists, by number, the user's tables that have a state here, including those that
// are gone.
func (s *Store) userTablesKnown() []*Table {
	tables := slices.DeleteFunc(slices.Collect(maps.Values(s.known)), (*Table).IsSystem)
	slices.SortFunc(tables, func(a, b *Table) int { return cmp.Compare(a.number(), b.number()) })
	return tables
}

// recognize gives each table its state: the one under its name, as after a
// rebuild; or else the one that its triggers log under, as after a rename.
func (sc *Schema) recognize(wanted []wantedTable) error {
	unmatched := map[string]*Table{}
	for _, t := range sc.store.userTablesKnown() {
		unmatched[t.state.Name] = t
	}
	for i := range wanted {
		f := &wanted[i]
		f.table = unmatched[f.settings.Name]
		delete(unmatched, f.settings.Name)
	}
	newNames := false
	for i := range wanted {
		f := &wanted[i]
		if t := sc.store.known[f.def.Number]; f.table == nil && t != nil && unmatched[t.state.Name] == t {
			delete(unmatched, t.state.Name)
			sc.store.opts.Logger.Info("a table was renamed; it replicates with the nodes that use its new name", "from", t.state.Name, "to", f.settings.Name)
			sc.store.saveTable(t, func(state *tableState) { state.Name = f.settings.Name })
			f.table = t
			newNames = true
		}
		fresh, err := sc.reshape(f)
		if err != nil {
			return err
		}
		newNames = newNames || fresh
	}
	if newNames && sc.store.last.Seq > 0 {
		// A dot covers all earlier dots of its origin. Peers may have earlier cuts of this origin
		// under the same table name, which the table that now has the name lacks. Under the old
		// origin, its next write would make its vector seem to cover them.
		sc.store.newOrigin()
	}
	return nil
}

// releaseOthers stops capturing the tables that are gone or left out. Their
// state stays, in case they return.
func (sc *Schema) releaseOthers(wanted []wantedTable, defs []*dbadapter.Table) (unfinished bool, err error) {
	keep := map[*Table]bool{}
	for _, f := range wanted {
		keep[f.table] = true
	}
	for _, t := range sc.store.userTablesKnown() {
		if keep[t] {
			continue
		}
		t.def, t.suspended = nil, false
		if t.state.Captured {
			if err := sc.store.db.Release(sc.store.ctx, t.number()); errors.Is(err, dbadapter.ErrBusy) {
				unfinished = true
				continue
			} else if err != nil {
				return false, err
			}
			sc.store.saveTable(t, func(state *tableState) { state.Captured = false })
			dropped := !slices.ContainsFunc(defs, func(def *dbadapter.Table) bool { return def.Number == t.number() })
			if t.state.Installed && dropped {
				sc.store.openCaptureGap(t, Rebuilt)
			} else if t.state.Installed {
				sc.store.openCaptureGap(t, InPlace)
			}
		}
		if t.state.Name == retiredName {
			if err := sc.discard(t); err != nil {
				return false, err
			}
		}
	}
	return unfinished, nil
}

// retiredName marks the state of a table whose identity has changed, to be discarded.
const retiredName = systemMark + "retired"

// capture installs or checks a table's triggers, opens a capture gap if writes may have been
// missed, and takes on the table's present definition.
func (sc *Schema) capture(f wantedTable) error {
	t := f.table
	f.def.Number = t.number()
	intact, err := sc.store.db.Capture(sc.store.ctx, f.def)
	if err != nil {
		return err
	}
	if !intact && t.state.Installed {
		sc.store.opts.Logger.Warn("a table's triggers were gone, and are back; it will be checked for writes that they missed", "table", f.def.Name)
		sc.triggersLost(t, f.def)
	}
	if sc.notePartitions(t, f.def) && t.state.Installed {
		// A partition that is back lacks the writes from while it was away, as a rebuild's copy does.
		sc.store.openCaptureGap(t, Rebuilt)
		sc.store.saveTable(t, func(state *tableState) { state.Gap.LogPredatesGap, state.Gap.Restoring = true, true })
	}
	if !t.state.Captured || t.state.OID != f.def.OID {
		sc.store.saveTable(t, func(state *tableState) { state.Captured, state.OID = true, f.def.OID })
	}
	layout := layoutOf(f)
	if t.def == nil || layout.ID != t.layout.ID {
		t.layout = layout
		t.recount = slices.ContainsFunc(f.def.Key, func(c int) bool { return !f.def.Columns[c].NotNull })
	}
	t.def, t.policy, t.columnMaps = f.def, f.settings.Policy, nil
	return nil
}

// prepareForDrain does what a table needs between its capture and its first drain. A new table's
// rows become a baseline. After a migration, keys are respelled and added columns are filled. Then
// rows get column versions, if the policy needs them.
func (sc *Schema) prepareForDrain(wanted []wantedTable) error {
	wanted = slices.DeleteFunc(wanted, func(f wantedTable) bool { return f.table.def == nil })
	err := sc.store.read(func(w *work) error {
		for _, f := range wanted {
			if f.table.state.Installed {
				continue
			}
			rows, err := w.Reader.Count(f.def, dbadapter.AboutAll)
			if err != nil {
				return err
			}
			d := w.draft(f.table)
			d.edit().Installed = true
			if rows > 0 {
				d.advance.Add(sc.store.drawOrigin().Baseline())
				d.state.Baselines = d.state.Baselines.Join(d.advance)
			}
			d.state.Partial = rows == 0 && f.settings.Cache
		}
		return nil
	})
	if err != nil {
		return err
	}
	for _, f := range wanted {
		if f.table.state.Rekeying {
			if err := sc.rekey(f.table); err != nil {
				return err
			}
		}
		if t := f.table; t.state.FilledShape != t.state.Shape {
			if err := sc.fillAddedColumns(t); err != nil {
				return err
			}
			sc.store.saveTable(t, func(state *tableState) { state.FilledShape = state.Shape })
		}
	}
	for _, f := range wanted {
		if t := f.table; t.policy.ColumnVersions && (!t.state.HasColumnVersions || len(t.state.UnversionedColumns) > 0) {
			err = cmp.Or(err, sc.initColumnVersions(t))
		} else if !t.policy.ColumnVersions && t.state.HasColumnVersions {
			sc.store.saveTable(t, func(state *tableState) { state.HasColumnVersions, state.UnversionedColumns = false, nil })
		}
	}
	// This commit is durable. Otherwise a power failure could undo the column versions and keep
	// the application's next write, and nothing would tell which columns that write had changed.
	return cmp.Or(err, sc.store.Flush(dbadapter.Durable))
}

// layoutOf describes a table's columns as they are sent, under their names in the cluster.
func layoutOf(f wantedTable) *cut.Layout {
	columns := make([]cut.Column, len(f.def.Columns))
	for i, name := range sharedNames(f) {
		c := f.def.Columns[i]
		columns[i] = cut.Column{
			Column:   dbadapter.Column{Name: name, Type: c.Type, Class: c.Class, Size: c.Size, Scale: c.Scale, Fold: c.Fold},
			Engine:   f.def.Engine,
			Formerly: f.table.state.Formerly[name],
		}
	}
	return cut.NewLayout(columns)
}

// sharedNames gives the columns' names in the cluster. PostgreSQL allows two
// that differ only in case, and those keep their own.
func sharedNames(f wantedTable) []string {
	names, uses := make([]string, len(f.def.Columns)), map[string]int{}
	for i, c := range f.def.Columns {
		names[i] = f.settings.Column(c.Name)
		uses[names[i]]++
	}
	for i, c := range f.def.Columns {
		if uses[names[i]] > 1 {
			names[i] = c.Name
		}
	}
	return names
}

// Knew reports whether a table with that name in the cluster has ever replicated here.
func (sc *Schema) Knew(name string) bool {
	return slices.ContainsFunc(sc.store.userTablesKnown(), func(t *Table) bool { return t.state.Name == name })
}
