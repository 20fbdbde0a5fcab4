package sim

import (
	"slices"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/internal/memdb"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/merge"
	"github.com/rowcast/rowcast/sidecar/internal/engine/replica"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
)

// plan is what a seed picks before a run starts. Each run has only some of the
// faults, so that one does not hide the effects of another.
type plan struct {
	nodes    int
	topology topology
	tables   []table
	keys     int // in each table
	steps    int
	pace     time.Duration // the longest pause between steps
	faults   []fault

	baselines bool // tables may have rows before rowcast starts
	bare      bool // nodes may start without tables
	strict    bool // one node refuses NULL in the table notes
	skewed    bool // the nodes' clocks differ
	lazy      bool // a power failure may undo the application's commits too
	// One in so many packets is lost (loss) or repeated (repeat). One in so many calls of the database
	// finds it busy (busy), or is preceded by a write of the application (meddle). Zero means never.
	loss, repeat, busy, meddle int
	lossyLinks                 int // one in so many links is unreliable
	latency                    time.Duration

	store   store.Limits
	replica replica.Limits
}

type topology string

const (
	line    topology = "line"
	star    topology = "star"
	ring    topology = "ring"
	mesh    topology = "mesh"
	random  topology = "random"
	borders topology = "borders" // two groups, and two nodes that are in both
)

func drawPlan(d dice) plan {
	p := plan{
		nodes: 2 + d.IntN(4), topology: pick(d, line, star, ring, mesh, random, borders),
		tables: []table{plain}, keys: pick(d, 3, 8, 24), steps: 15 + d.IntN(45),
		pace:      pick(d, 20*time.Millisecond, 300*time.Millisecond, 3*time.Second),
		baselines: d.oneIn(2), bare: d.oneIn(3), strict: d.oneIn(3), skewed: d.oneIn(3), lazy: d.oneIn(3),
		loss: pick(d, 0, 30, 6), repeat: pick(d, 0, 10), busy: pick(d, 0, 0, 200, 30), meddle: pick(d, 0, 60, 15),
		lossyLinks: pick(d, 0, 1, 2), latency: pick(d, time.Millisecond, 30*time.Millisecond),
	}
	for _, t := range []table{notes, byColumn, unique} {
		if d.oneIn(3) {
			p.tables = append(p.tables, t)
		}
	}
	for f := range faultKinds {
		if d.oneIn(2) {
			p.faults = append(p.faults, f)
		}
	}
	if p.topology == borders {
		p.nodes, p.bare = max(p.nodes, 4), false
	}
	if !d.oneIn(4) {
		p.store = store.Limits{
			Whole: cut.Size{Rows: pick(d, 4, 10, 1000), Bytes: pick(d, 60, 1<<20, 1<<20)},
			Piece: cut.Size{Rows: pick(d, 1, 3, 8), Bytes: pick(d, 20, 1<<20)},
			Chunk: pick(d, 1, 3, 100), JournalWeight: pick(d, 10, 60, 0),
		}
		p.replica = replica.Limits{TailBytes: pick(d, 1, 600, 0), WindowBytes: pick(d, 1, 600, 0), SweepRows: pick[int64](d, 1, 6, 0)}
	}
	if d.oneIn(8) {
		p.store.PurgedKeys = 2
	}
	return p
}

// The server groups. Without borders every node is in the east alone.
const east, west = "east", "west"

func (p *plan) groupsOfNode(i int) []string {
	switch {
	case p.topology != borders || i == 0:
		return []string{east}
	case i <= 2:
		return []string{east, west}
	}
	return []string{west}
}

func (p *plan) groupsOfTable(name string) []string {
	if p.topology == borders && name != string(plain) && name != string(byColumn) {
		return []string{east}
	}
	return []string{east, west}
}

func (p *plan) linked(d dice, i, j int) bool {
	switch p.topology {
	case star:
		return i == 0
	case ring:
		return j == i+1 || i == 0 && j == p.nodes-1
	case mesh:
		return true
	case random:
		return j == i+1 || d.oneIn(2)
	case borders:
		return i == 0 && j <= 2 || i > 0 && (j == i+1 || j == 3)
	}
	return j == i+1
}

func (s *sim) populate() {
	s.history, s.faulty = newHistory(s), true
	for i := range s.plan.nodes {
		s.furnish(s.addNode(s.plan.groupsOfNode(i)))
	}
	for j, b := range s.nodes {
		for i, a := range s.nodes[:j] {
			if s.plan.linked(s.dice, i, j) {
				s.connect(a, b)
			}
		}
	}
	for _, n := range s.nodes {
		n.start()
	}
}

// furnish gives a new node its tables, and perhaps rows. A bare node gets none, and must create them
// from a neighbour's catalog.
func (s *sim) furnish(n *node) {
	if n.index > 0 && s.plan.bare && s.dice.oneIn(2) {
		s.note("bare node", n)
		return
	}
	strict := s.plan.strict && n.index == 1
	for _, t := range s.plan.tables {
		if !n.wants(t) {
			continue
		}
		s.must(n.disk.CreateTable(t.describe(n.engine, strict)))
		if s.plan.baselines && s.dice.oneIn(2) {
			s.must(n.disk.Transact(s.history.baseline(n, t)...))
		}
	}
}

func (s *sim) must(err error) {
	if err != nil {
		s.failf("%w", err)
	}
}

// table is one of the application's tables. All have the columns id, a and b. The value of a is the
// number of the write that set it.
type table string

const (
	plain    table = "plain"
	notes    table = "notes"  // has text keys, some very long; b may be NULL, but not on a strict node
	byColumn table = "cells"  // has "merge: column"; b, like a, is the number of a write
	unique   table = "unique" // b is unique
)

func (t table) describe(engine dbadapter.Engine, strict bool) *dbadapter.Table {
	integer := dbadapter.Column{Type: "INTEGER", Class: dbadapter.ClassInteger}
	if engine == dbadapter.Postgres {
		integer.Type, integer.Size = "bigint", 8
	}
	id, a, b := integer, integer, integer
	if t == notes {
		id, b.NotNull = dbadapter.Column{Type: "text", Class: dbadapter.ClassText}, strict
	}
	id.Name, id.NotNull, a.Name, b.Name = "id", true, "a", "b"
	def := &dbadapter.Table{Name: string(t), Columns: []dbadapter.Column{id, a, b}, PrimaryKey: []int{0}}
	if t == unique {
		def.Indexes = []dbadapter.Index{{Name: "one_b", Columns: []int{2}, Unique: true}}
	}
	return def
}

// id returns a row's key. Integer keys are spaced so that they lie on several pages of versions, with
// a few on each.
func (t table) id(row int) dbadapter.Value {
	if t != notes {
		return dbadapter.IntValue(int64(row*11 - 20))
	}
	text := []byte{'a' + byte(row)}
	if row%4 == 2 {
		text = slices.Repeat(text, 300)
	}
	return dbadapter.TextValue(string(text))
}

func (t table) key(row int) dbadapter.Key { return dbadapter.Key(dbadapter.NewRow(t.id(row))) }

func (t table) put(row int, a, b dbadapter.Value) memdb.Write {
	return memdb.Put(string(t), t.id(row), a, b)
}

func settingsOf(name string) store.TableSettings {
	settings := store.TableSettings{Name: name, Column: func(local string) string { return local }}
	if name == string(byColumn) {
		settings.Policy = merge.Named("column")
	}
	return settings
}
