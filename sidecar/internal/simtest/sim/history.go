package sim

import (
	"errors"
	"fmt"
	"math/bits"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/internal/memdb"
)

// history is every write that the applications made, and what each author could
// see in its own tables. It knows nothing of stamps, dots or vectors.
type history struct {
	sim       *sim
	registers []*register
	first     map[table]int // the first register of each table
	rowOf     map[dbadapter.Key]int
	writes    []*write            // by number
	decoded   map[string][]*write // by row
	meddled   int
	excuses
}

// register is what one write replaces whole: a row, or under "merge: column" one column of a row.
type register struct {
	index  int
	table  table
	row    int
	column int // the column in which a write stores its own number
	writes []*write
	// erases and nulls are the writes that delete, and those that a strict node parks.
	erases, nulls set
	// erasedUpTo is the latest time of a write that a restamped erase may beat.
	erasedUpTo int64
}

// set has a bit for each write to one register.
type set uint64

const writesPerRegisterMax = 60

func (r *register) each(s set) func(func(*write) bool) {
	return func(yield func(*write) bool) {
		for ; s != 0 && yield(r.writes[bits.TrailingZeros64(uint64(s))]); s &= s - 1 {
		}
	}
}

func (r *register) String() string { return fmt.Sprintf("%s[%d].%d", r.table, r.row, r.column) }

type write struct {
	number   int
	register *register
	bit      set
	// past is the writes to the register that the author had seen.
	past set
	b    dbadapter.Value
	// A write counts as made between earliest and latest: at its author's time, or
	// just after a write that it had to beat. Both are zero for a baseline row.
	earliest, latest int64
	// context is what the author's tables showed once the transaction had committed.
	context view
	excuse
}

func (w *write) String() string {
	if w == nil {
		return "no row"
	}
	if w.erases() {
		return fmt.Sprintf("erase %d", w.number)
	}
	return fmt.Sprintf("write %d", w.number)
}

func (w *write) erases() bool { return w.register.erases&w.bit != 0 }

func (w *write) value() dbadapter.Value { return dbadapter.IntValue(int64(w.number)) }

// view is what one database shows in each register.
type view []sight

// sight is what one database shows, and has shown, in one register.
type sight struct {
	shown *write // nil if there is no row
	// seen is all that it has shown or written, and all that their authors had seen.
	seen set
	// outdated is the writes that were knowingly replaced on the way to the one that is shown.
	outdated set
}

func newHistory(s *sim) *history {
	h := &history{sim: s, first: map[table]int{}, rowOf: map[dbadapter.Key]int{}, decoded: map[string][]*write{}, excuses: newExcuses()}
	for _, t := range s.plan.tables {
		h.first[t] = len(h.registers)
		for row := range s.plan.keys {
			h.rowOf[t.key(row)] = row
			for column := 1; column <= t.registersPerRow(); column++ {
				h.registers = append(h.registers, &register{index: len(h.registers), table: t, row: row, column: column})
			}
		}
	}
	return h
}

func (t table) registersPerRow() int {
	if t == byColumn {
		return 2
	}
	return 1
}

func (h *history) registersOf(t table, row int) []*register {
	return h.registers[h.first[t]+row*t.registersPerRow():][:t.registersPerRow()]
}

// writesIn finds the writes whose values a row has.
func (h *history) writesIn(t table, row dbadapter.Row) (writes []*write) {
	writes = h.decoded[string(row)]
	if writes != nil && writes[0].register.table == t {
		return writes
	}
	values := row.Values(nil)
	for _, r := range h.registersOf(t, h.rowOf[dbadapter.Key(dbadapter.NewRow(values[0]))]) {
		n := int(values[r.column].Int)
		if n >= len(h.writes) || h.writes[n].register != r || t != byColumn && !slices.Equal(dbadapter.NewRow(values[2]), dbadapter.NewRow(h.writes[n].b)) {
			h.sim.failf("P2: %v has a row that nobody wrote: %v", r, values)
		}
		writes = append(writes, h.writes[n])
	}
	h.decoded[string(row)] = writes
	return writes
}

// look brings a node's view up to date with its tables.
func (h *history) look(n *node) {
	if h == nil {
		return
	}
	if n.view == nil {
		n.view = make(view, len(h.registers))
	}
	shown := make([]*write, len(h.registers))
	for _, t := range h.sim.plan.tables {
		for _, row := range n.disk.Rows(string(t)) {
			for _, w := range h.writesIn(t, row) {
				shown[w.register.index] = w
			}
		}
	}
	for i, w := range shown {
		at, r := &n.view[i], h.registers[i]
		switch {
		case w == at.shown:
			continue
		case w != nil:
			at.seen, at.outdated = at.seen|w.bit|w.past, w.past
		default:
			// The row has gone, but the table does not show which erase took it. Only the writes that all the
			// possible erases had seen are certain to be outdated.
			at.outdated = at.seen
			for e := range r.each(r.erases &^ at.shown.past) {
				at.outdated &= e.past
			}
			if r.table == unique || at.shown.restamped || r.erasedUpTo > 0 {
				at.outdated = 0
			}
		}
		at.shown = w
		h.sim.tracef("%v shows %v in %v", n, w, r)
	}
}

// baseline makes the rows that a table has before rowcast. Most are the same on every node.
func (h *history) baseline(n *node, t table) (rows []memdb.Write) {
	d := h.sim.dice
	h.sim.note("baseline", n)
	for row := range h.sim.plan.keys {
		if d.oneIn(6) {
			continue
		}
		values := []dbadapter.Value{{}, {}, dbadapter.IntValue(int64(row))}
		for _, r := range h.registersOf(t, row) {
			i := slices.IndexFunc(r.writes, func(w *write) bool { return w.latest == 0 })
			if i < 0 || d.oneIn(6) {
				i = len(r.writes)
				h.add(&write{register: r, b: values[2]})
			}
			values[r.column] = r.writes[i].value()
		}
		rows = append(rows, t.put(row, values[1], values[2]))
	}
	return rows
}

func (h *history) add(w *write) {
	r := w.register
	w.number, w.bit = len(h.writes), 1<<len(r.writes)
	h.writes, r.writes = append(h.writes, w), append(r.writes, w)
}

// draft is a transaction that has not committed.
type draft struct {
	steps  []memdb.Write
	writes []*write
	erases []bool
}

// transact has a node's application try a transaction.
func (h *history) transact(n *node) (committed bool) {
	if !n.captured {
		return false
	}
	if n.written || n.view == nil {
		h.look(n)
	}
	s, tx := h.sim, new(draft)
	for range pick(s.dice, 1, 1, 2, 3, 12) {
		if t := pick(s.dice, s.plan.tables...); n.wants(t) {
			h.draftRow(n, tx, t, s.dice.IntN(s.plan.keys))
		}
	}
	if len(tx.steps) == 0 {
		return false
	}
	err := n.disk.Transact(tx.steps...)
	if errors.Is(err, memdb.ErrLocked) || errors.Is(err, memdb.ErrConstraint) {
		return false
	}
	s.must(err)
	for i, w := range tx.writes {
		h.commit(n, w, tx.erases[i])
	}
	context := slices.Clone(n.view)
	for _, w := range tx.writes {
		w.context = context
	}
	n.wake(s.now + s.dice.pause(s.plan.latency))
	return true
}

func (h *history) draftRow(n *node, tx *draft, t table, row int) {
	d, registers := h.sim.dice, h.registersOf(t, row)
	if slices.ContainsFunc(registers, func(r *register) bool {
		return len(r.writes) >= writesPerRegisterMax-nodesMax || slices.ContainsFunc(tx.writes, func(w *write) bool { return w.register == r })
	}) {
		return
	}
	exists := n.view[registers[0].index].shown != nil
	erase := exists && d.oneIn(3) && (t != byColumn || row%3 == 0)
	values := []dbadapter.Value{{}, {}, dbadapter.IntValue(int64(d.IntN(2 * h.sim.plan.keys)))}
	if t == notes && d.oneIn(4) {
		values[2] = dbadapter.Value{}
	}
	if t == byColumn && exists && !erase {
		kept := d.IntN(2)
		values[1+kept], registers = n.view[registers[kept].index].shown.value(), registers[1-kept:][:1]
	}
	for _, r := range registers {
		w := &write{number: len(h.writes) + len(tx.writes), register: r, b: values[2]}
		values[r.column], tx.writes, tx.erases = w.value(), append(tx.writes, w), append(tx.erases, erase)
	}
	if erase {
		tx.steps = append(tx.steps, memdb.Delete(string(t), t.key(row)))
	} else {
		tx.steps = append(tx.steps, t.put(row, values[1], values[2]))
	}
}

// nudge is a number of microseconds that exceeds version.WriteStep. It allows for a stamp that was
// raised in order to beat another.
const nudge = 40

func (h *history) commit(n *node, w *write, erase bool) {
	r, at := w.register, &n.view[w.register.index]
	w.past, w.earliest = at.seen, n.clock().UnixMicro()
	w.latest = max(w.earliest, h.purgeFloors[r.table])
	for before := range r.each(w.past) {
		w.earliest = max(w.earliest, before.earliest)
	}
	for _, sibling := range h.registersOf(r.table, r.row) {
		for _, before := range sibling.writes {
			// The node may have a stamp that its tables do not show, and that the write must beat: that of a
			// tombstone, of a parked row, or of another column.
			if r.table != plain || (w.past|r.erases)&before.bit != 0 {
				w.latest = max(w.latest, before.latest)
			}
		}
	}
	w.latest += nudge
	h.add(w)
	*at = sight{shown: w, seen: w.past | w.bit, outdated: w.past}
	if erase {
		r.erases, at.shown = r.erases|w.bit, nil
	} else if w.b.Kind == dbadapter.Null {
		r.nulls |= w.bit
	}
	h.sim.tracef("%v makes %v in %v, b=%d, at %d", n, w, r, w.b.Int, w.earliest-clockStart.UnixMicro())
}
