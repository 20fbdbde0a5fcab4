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

// Skipped is a table that should replicate and cannot.
type Skipped struct {
	Table, Reason string
	// Stalled says that it has writes to send or to take, and is kept from it by a fault.
	Stalled bool
}

// Skipped lists the tables that cannot replicate, by their local names.
func (s *Store) Skipped() []Skipped { return s.skipped }

// HasNoTables reports whether the database has no table of the user's at all.
func (s *Store) HasNoTables() bool { return s.userTables == 0 }

// CreateTables creates the cluster's tables in a bare database, and says what it could
// not carry. Refresh must come next.
func (s *Store) CreateTables(tables []*dbadapter.Table) (notes []string, err error) {
	node := s.node
	node.Joining = true
	s.saveNode(node)
	if err := s.Flush(dbadapter.Lazy); err != nil {
		return nil, err
	}
	return s.createAllThatCanBe(tables)
}

// createAllThatCanBe leaves out each table that the database refuses, with a note.
// It fails only if no table is left.
func (s *Store) createAllThatCanBe(tables []*dbadapter.Table) ([]string, error) {
	var refused []string
	for {
		notes, err := s.db.Create(s.ctx, tables)
		failure, ok := errors.AsType[*dbadapter.TableError](err)
		if !ok {
			return append(refused, notes...), err
		}
		others := slices.DeleteFunc(slices.Clone(tables), func(t *dbadapter.Table) bool { return t.Name == failure.Table })
		if len(others) == 0 || len(others) == len(tables) {
			return nil, failure.Err
		}
		tables, refused = others, append(refused, fmt.Sprintf("table %s, which could not be made: %v", failure.Table, err))
	}
}

// wantedTable is a table of the database that should replicate.
type wantedTable struct {
	def      *dbadapter.Table
	settings TableSettings
	table    *Table
}

// Refresh reads the schema, and captures the tables that should replicate.
// Until it has succeeded, nothing else may be called but Flush. It reports
// unfinished if a lock kept it from some table, for a later call to take up.
func (s *Store) Refresh() (unfinished bool, err error) {
	s.changeCount++
	s.refreshedAt = s.changeCount
	defs, err := s.db.Describe(s.ctx)
	if err != nil {
		return false, err
	}
	s.userTables = len(defs)
	ages := s.noteTables(defs)
	wanted := s.choose(defs)
	unfilled, err := s.followRebuilds(defs, wanted)
	if err != nil {
		return false, err
	}
	for _, def := range unfilled {
		wanted = slices.DeleteFunc(wanted, func(f wantedTable) bool { return f.def == def })
		s.skipped = append(s.skipped, Skipped{Table: def.Name, Reason: "it is empty, and has the name of a table that was just renamed; rowcast waits up to a minute for a rebuild to fill it"})
	}
	if err := s.recognize(wanted); err != nil {
		return false, err
	}
	// The numbers must be stored before a trigger logs under one.
	if err := s.Flush(dbadapter.Lazy); err != nil {
		return false, err
	}
	if unfinished, err = s.releaseOthers(wanted, defs); err != nil {
		return false, err
	}
	tables := []*Table{s.known[membersNumber], s.known[settingsNumber]}
	for _, f := range wanted {
		f.table.suspended = false
		if reason := s.reasonToSuspend(f.def); reason != "" {
			if err := s.suspend(f, reason); err != nil {
				return false, err
			}
			continue
		}
		// A table that logs cannot be left out: a drain would drop its entries unread.
		logs := f.def.Number == f.table.number()
		if err := s.capture(f); errors.Is(err, dbadapter.ErrBusy) && !logs {
			f.table.def, unfinished = nil, true
			s.skipped = append(s.skipped, Skipped{Table: f.def.Name, Reason: "a lock on it keeps rowcast from installing its triggers; rowcast will keep trying", Stalled: true})
		} else if err != nil {
			return false, fmt.Errorf("capture table %q: %w", f.def.Name, err)
		} else {
			tables = append(tables, f.table, f.table.conflicts)
		}
	}
	slices.SortFunc(tables, func(a, b *Table) int { return strings.Compare(a.Name(), b.Name()) })
	s.tables, s.byName, s.notReadyKnown = tables, make(map[string]*Table, len(tables)), false
	for _, t := range tables {
		s.byName[t.Name()] = t
	}
	s.saveTableAges(ages)
	// No row may arrive before the deferred changes are drained, or it could overwrite one.
	s.resuming = slices.DeleteFunc(slices.Clone(tables), func(t *Table) bool { return !t.hasSuspendedChanges() })
	if len(s.resuming) > 0 && s.backlog == nil {
		s.backlog = &backlog{mark: s.mark}
	}
	return unfinished || unfilled != nil, s.prepareForDrain(wanted)
}

func (s *Store) userTablesKnown() []*Table {
	tables := slices.DeleteFunc(slices.Collect(maps.Values(s.known)), (*Table).IsSystem)
	slices.SortFunc(tables, func(a, b *Table) int { return cmp.Compare(a.number(), b.number()) })
	return tables
}

// recognize gives each table its state: the one under its name, as after a
// rebuild; or else the one that its triggers log under, as after a rename.
func (s *Store) recognize(wanted []wantedTable) error {
	unclaimed := map[string]*Table{}
	for _, t := range s.userTablesKnown() {
		unclaimed[t.state.Name] = t
	}
	for i := range wanted {
		f := &wanted[i]
		f.table = unclaimed[f.settings.Name]
		delete(unclaimed, f.settings.Name)
	}
	newNames := false
	for i := range wanted {
		f := &wanted[i]
		if t := s.known[f.def.Number]; f.table == nil && t != nil && unclaimed[t.state.Name] == t {
			delete(unclaimed, t.state.Name)
			s.opts.Logger.Info("a table was renamed; it replicates with the nodes that use its new name", "from", t.state.Name, "to", f.settings.Name)
			s.saveTable(t, func(state *tableState) { state.Name = f.settings.Name })
			f.table, newNames = t, true
		}
		fresh, err := s.reshape(f)
		if err != nil {
			return err
		}
		newNames = newNames || fresh
	}
	if newNames && s.last.Seq > 0 {
		// Peers may count earlier cuts of this origin under that name, which the
		// state that now bears it lacks.
		s.newOrigin()
	}
	return nil
}

// releaseOthers stops capturing the tables that are gone or left out. Their
// state stays, in case they return.
func (s *Store) releaseOthers(wanted []wantedTable, defs []*dbadapter.Table) (unfinished bool, err error) {
	keep := map[*Table]bool{}
	for _, f := range wanted {
		keep[f.table] = true
	}
	for _, t := range s.userTablesKnown() {
		if keep[t] {
			continue
		}
		t.def, t.suspended = nil, false
		if t.state.Captured {
			if err := s.db.Release(s.ctx, t.number()); errors.Is(err, dbadapter.ErrBusy) {
				unfinished = true
				continue
			} else if err != nil {
				return false, err
			}
			s.saveTable(t, func(state *tableState) { state.Captured = false })
			dropped := !slices.ContainsFunc(defs, func(def *dbadapter.Table) bool { return def.Number == t.number() })
			if t.state.Installed && dropped {
				s.openCaptureGap(t, Rebuilt)
			} else if t.state.Installed {
				s.openCaptureGap(t, InPlace)
			}
		}
		if t.state.Name == retiredName {
			if err := s.discard(t); err != nil {
				return false, err
			}
		}
	}
	return unfinished, nil
}

// retiredName marks the state of a table whose identity has changed, to be discarded.
const retiredName = systemMark + "retired"

func (s *Store) capture(f wantedTable) error {
	t := f.table
	f.def.Number = t.number()
	intact, err := s.db.Capture(s.ctx, f.def)
	if err != nil {
		return err
	}
	if !intact && t.state.Installed {
		s.opts.Logger.Warn("a table's triggers were gone, and are back; it will be checked for writes that they missed", "table", f.def.Name)
		s.triggersLost(t, f.def)
	}
	if s.notePartitions(t, f.def) && t.state.Installed {
		// A partition that is back lacks the writes from while it was away, as a rebuild's copy does.
		s.openCaptureGap(t, Rebuilt)
		s.saveTable(t, func(state *tableState) { state.Gap.LogPredatesGap, state.Gap.Restoring = true, true })
	}
	if !t.state.Captured || t.state.OID != f.def.OID {
		s.saveTable(t, func(state *tableState) { state.Captured, state.OID = true, f.def.OID })
	}
	layout := layoutOf(f)
	if t.def == nil || layout.ID != t.layout.ID {
		t.layout, t.recount = layout, slices.ContainsFunc(f.def.Key, func(c int) bool { return !f.def.Columns[c].NotNull })
	}
	t.def, t.byCell, t.columnMaps = f.def, f.settings.ByCell, nil
	return nil
}

// prepareForDrain does what a table needs between its capture and its first drain.
func (s *Store) prepareForDrain(wanted []wantedTable) error {
	wanted = slices.DeleteFunc(wanted, func(f wantedTable) bool { return f.table.def == nil })
	err := s.read(func(w *work) error {
		for _, f := range wanted {
			if f.table.state.Installed {
				continue
			}
			rows, err := w.Reader.Count(f.def, dbadapter.AboutAll)
			if err != nil {
				return err
			}
			d := w.draft(f.table)
			if d.edit().Installed = true; rows > 0 {
				d.advance.Add(s.drawOrigin().Baseline())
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
			if err := s.rekey(f.table); err != nil {
				return err
			}
		}
		if t := f.table; t.state.FilledShape != t.state.Shape {
			if err := s.fillAddedColumns(t); err != nil {
				return err
			}
			s.saveTable(t, func(state *tableState) { state.FilledShape = state.Shape })
		}
	}
	for _, f := range wanted {
		if t := f.table; t.byCell && (!t.state.HasColumnVersions || len(t.state.UnversionedColumns) > 0) {
			err = cmp.Or(err, s.initColumnVersions(t))
		} else if !t.byCell && t.state.HasColumnVersions {
			s.saveTable(t, func(state *tableState) { state.HasColumnVersions, state.UnversionedColumns = false, nil })
		}
	}
	// Durable, so that the application's next write cannot outlive its row's cells.
	return cmp.Or(err, s.Flush(dbadapter.Durable))
}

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
