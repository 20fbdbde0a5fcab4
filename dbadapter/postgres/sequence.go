package postgres

import (
	"context"
	"fmt"
	"slices"
	"strconv"

	"github.com/rowcast/rowcast/dbadapter"
)

// sequence numbers a column.
type sequence struct {
	OID       int64
	Name      string // quoted and qualified
	Increment int64
	Start     int64
	Usable    bool
}

// rangeGap is how many draws ahead of a sequence an id must lie to count as part
// of another node's range. Following it would put both nodes into that range.
const rangeGap = 100_000_000

// advanceSQL moves a sequence by whole steps, which keeps any stride, until its
// next value is past the numbers $1. A short way it goes by nextval: setval would
// take back the numbers that the application drew meanwhile, if they reached further.
const advanceSQL = `
	SELECT CASE WHEN steps <= 256 THEN (SELECT max(id) FROM (SELECT nextval(seqrelid) AS id FROM generate_series(1, steps::int8)) drawn)
		ELSE setval(seqrelid, (latest + steps * seqincrement)::int8) END
	FROM %s state, pg_sequence,
		LATERAL (SELECT last_value::numeric - CASE WHEN is_called THEN 0 ELSE seqincrement END AS latest) l,
		LATERAL (SELECT greatest(seqmin, latest - %[3]d * abs(seqincrement::numeric))::int8, least(seqmax, latest + %[3]d * abs(seqincrement::numeric))::int8 OFFSET 0) r (low, high),
		LATERAL (SELECT div(CASE WHEN seqincrement > 0 THEN max(n) ELSE min(n) END - latest, seqincrement) AS steps
			FROM unnest($1::int8[]) n WHERE n BETWEEN low AND high) s
	WHERE seqrelid = %[2]d AND steps > 0`

// advanceSequences keeps the application from drawing an id that has arrived,
// even if its row was refused or deleted: the row may yet be stored, or restored.
func (tx *tx) advanceSequences(a *access, e dbadapter.Edit) {
	for index, c := range a.stored {
		if c.Sequence == nil {
			continue
		}
		var numbers []int64
		note := func(row dbadapter.Row, position int) {
			number, ok := c.numbering.numberOf(valueAt(row, position))
			if ok && !tx.db.inOthersRange(a.table.Name, c, number) {
				numbers = append(numbers, number)
			}
		}
		if position := slices.Index(e.Columns, index); position >= 0 {
			for _, row := range e.Rows {
				note(row, position)
			}
		}
		if position := slices.Index(a.key, c); position >= 0 {
			for _, key := range slices.Concat(e.Erase, e.Reserve) {
				note(dbadapter.Row(key), position)
			}
		}
		if len(numbers) == 0 {
			continue
		}
		reach := int64(rangeGap)
		if tx.db.postponesJumps(a, c) {
			reach = rangeMin
		}
		tx.conn.queue = append(tx.conn.queue, c.Sequence.advance(numbers, reach))
		if reach < rangeGap {
			tx.conn.queue = append(tx.conn.queue, tx.db.noteJump(a, slices.Max(numbers)))
		}
	}
}

// advance moves the sequence past those of the numbers that are at most reach draws ahead.
func (s *sequence) advance(numbers []int64, reach int64) call {
	param := newArray(nil, int8Element, len(numbers))
	for _, number := range numbers {
		param = param.uint64(uint64(number))
	}
	return call{sql: fmt.Sprintf(advanceSQL, s.Name, s.OID, reach), params: [][]byte{param}}
}

// Stride makes the sequences of t give only ids that leave slot when divided by
// stride. It does nothing where they already do. Uninstall undoes it.
func (db *DB) Stride(ctx context.Context, t *dbadapter.Table, slot, stride int) error {
	if stride < 1 || slot < 0 {
		return fmt.Errorf("slot %d of stride %d: the stride must be positive and the slot not negative", slot, stride)
	}
	a, err := db.access(t)
	if err != nil {
		return err
	}
	for _, c := range a.stored {
		if c.Sequence == nil {
			continue
		}
		err := db.writer.transact(ctx, func() error { return c.Sequence.stride(ctx, db.writer, slot%stride, stride) })
		if serverError(err).Code == "42501" {
			return fmt.Errorf("only its owner can give the sequence %s a stride; run: ALTER TABLE %s OWNER TO %s; or grant the owner's role to %[3]s",
				c.Sequence.Name, qualify(a.Schema, a.Name), quote(a.Role))
		} else if err != nil {
			return fmt.Errorf("give the sequence %s a stride: %w", c.Sequence.Name, schemaError(err))
		}
	}
	return nil
}

func (s *sequence) stride(ctx context.Context, c *conn, slot, stride int) error {
	direction := 1
	if s.Increment < 0 {
		direction = -1
	}
	done, err := c.text(ctx, fmt.Sprintf("SELECT seqincrement = %d AND (last_value::numeric - %d) %% %d = 0 FROM %s, pg_sequence WHERE seqrelid = %d",
		direction*stride, slot, stride, s.Name, s.OID))
	if err != nil || done == "t" {
		return err
	}
	// Altering first keeps the application from drawing between the read and the restart.
	err = c.exec(ctx,
		fmt.Sprintf("INSERT INTO rowcast.strides SELECT seqrelid, seqincrement FROM pg_sequence WHERE seqrelid = %d ON CONFLICT DO NOTHING", s.OID),
		fmt.Sprintf("ALTER SEQUENCE %s INCREMENT BY %d", s.Name, direction*stride))
	if err != nil {
		return err
	}
	text, err := c.text(ctx, fmt.Sprintf("SELECT last_value + %d * is_called::int FROM %s", direction, s.Name))
	if err != nil {
		return err
	}
	next, err := strconv.ParseInt(text, 10, 64)
	if err != nil {
		return err
	}
	gap := (int64(direction)*(int64(slot)-next)%int64(stride) + int64(stride)) % int64(stride)
	return c.exec(ctx, fmt.Sprintf("ALTER SEQUENCE %s RESTART WITH %d", s.Name, next+int64(direction)*gap))
}
