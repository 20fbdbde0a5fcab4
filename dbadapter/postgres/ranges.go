package postgres

import (
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
)

// rangeMin is how far apart two sequences must start for each to have a range of
// its own. Closer starts are a stride, or a few ids kept free.
const rangeMin = 10_000

// SequenceStarts returns the START of the sequence of each column of t that has one, by name.
func (db *DB) SequenceStarts(t *dbadapter.Table) map[string]int64 {
	starts := map[string]int64{}
	if r := db.relations[t.Name]; r != nil {
		for _, c := range r.stored {
			if c.Sequence != nil {
				starts[c.Name] = c.Sequence.Start
			}
		}
	}
	return starts
}

// AvoidRanges tells the database where the other nodes' sequences for the columns
// of t start. Its own then do not follow ids into the ranges that begin there.
//
// A row may arrive ahead of the news of its node's range. So from now on Write
// leaves long jumps of the sequence of t's key to MakeJumps.
func (db *DB) AvoidRanges(t *dbadapter.Table, starts map[string][]int64) {
	if db.othersStarts == nil {
		db.othersStarts, db.jumps = map[string]map[string][]int64{}, map[string]int64{}
	}
	db.othersStarts[t.Name] = starts
}

// inOthersRange reports whether another node's range begins between the start of a column's sequence and a number.
func (db *DB) inOthersRange(table string, c *column, number int64) bool {
	s := c.Sequence
	return slices.ContainsFunc(db.othersStarts[table][c.Name], func(start int64) bool {
		if s.Increment < 0 {
			return start+rangeMin-1 <= s.Start && number <= start
		}
		return start-rangeMin+1 >= s.Start && number >= start
	})
}

// postponesJumps reports whether a column's long jumps can wait for MakeJumps,
// which needs an index to find the greatest id.
func (db *DB) postponesJumps(a *access, c *column) bool {
	_, told := db.othersStarts[a.table.Name]
	return told && a.order != nil && c == a.key[a.order[0]] && c.Class == dbadapter.ClassInteger &&
		c.Sequence != nil && c.Sequence.Increment > 0 && c.numbering == plainNumbering
}

// noteJump is a call that remembers an id if the sequence of the table's key has yet to pass it.
func (db *DB) noteJump(a *access, id int64) call {
	s := a.key[a.order[0]].Sequence
	return call{sql: "SELECT last_value FROM " + s.Name, formats: binaryFormat, row: func(v [][]byte) error {
		if before, noted := db.jumps[a.table.Name]; id > intResult(v[0]) && (!noted || id > before) {
			db.jumps[a.table.Name] = id
		}
		return nil
	}}
}

// MakeJumps moves the sequence of t's key past the ids that Write has left for
// later. With always set it looks at the table even if Write has left none, as
// an earlier process may have ended before it could.
func (db *DB) MakeJumps(ctx context.Context, t *dbadapter.Table, always bool) error {
	noted, pending := db.jumps[t.Name]
	if !pending && !always {
		return nil
	}
	a, err := db.access(t)
	if err != nil || a.order == nil || !db.postponesJumps(a, a.key[a.order[0]]) {
		return err
	}
	c := a.key[a.order[0]]
	last := int64(math.MaxInt64) // of this node's range
	for _, start := range db.othersStarts[t.Name][c.Name] {
		if db.inOthersRange(t.Name, c, start) {
			last = min(last, start-1)
		}
	}
	var ids []int64
	if pending && noted <= last {
		ids = append(ids, noted)
	}
	greatest := fmt.Sprintf(`SELECT %s::int8 FROM %s t WHERE %[1]s <= (
			SELECT least($1::int8, seqmax, last_value + %[3]d * seqincrement::numeric)::int8 FROM %s state, pg_sequence WHERE seqrelid = %d)
		ORDER BY %[1]s DESC LIMIT 1`, "t."+c.quoted(), a.target, rangeGap, c.Sequence.Name, c.Sequence.OID)
	db.useUserPath(db.writer, a.relation)
	err = db.writer.run(ctx, call{sql: greatest, params: [][]byte{int8Param(last)}, formats: binaryFormat, row: func(v [][]byte) error {
		ids = append(ids, intResult(v[0]))
		return nil
	}})
	if err == nil && len(ids) > 0 {
		err = db.writer.run(ctx, c.Sequence.advance(ids, rangeGap))
	}
	if err == nil {
		delete(db.jumps, t.Name)
	}
	return err
}

// JumpsPending reports whether Write has left MakeJumps anything to do.
func (db *DB) JumpsPending() bool { return len(db.jumps) > 0 }
