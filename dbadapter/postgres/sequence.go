package postgres

import (
	"context"
	"fmt"
	"strconv"

	"github.com/rowcast/rowcast/dbadapter"
)

// sequence numbers a column.
type sequence struct {
	OID       int64
	Name      string // quoted and qualified
	Increment int64
	Usable    bool
}

// advanceSQL moves a sequence by whole steps, which keeps any stride, until its
// next value is past $1. A short way it goes by nextval: setval would take back
// the numbers that the application drew meanwhile, if they reached further.
const advanceSQL = `
	SELECT CASE WHEN steps <= 256 THEN (SELECT max(id) FROM (SELECT nextval(seqrelid) AS id FROM generate_series(1, steps::int8)) drawn)
		ELSE setval(seqrelid, (latest + steps * seqincrement)::int8) END
	FROM %s, pg_sequence,
		LATERAL (SELECT last_value::numeric - CASE WHEN is_called THEN 0 ELSE seqincrement END AS latest) l,
		LATERAL (SELECT div($1::int8 - latest, seqincrement) AS steps) s
	WHERE seqrelid = %d AND steps > 0 AND $1::int8 BETWEEN seqmin AND seqmax`

// advanceSequences keeps the application from drawing an id that has just arrived.
func (tx *tx) advanceSequences(w *writer, rows []dbadapter.Row, refusals []dbadapter.Refusal) {
	for position, c := range w.columns {
		if c.Sequence == nil || c.Class != dbadapter.ClassInteger {
			continue
		}
		var furthest dbadapter.Value
		refused := refusals
		for i, row := range rows {
			if len(refused) > 0 && refused[0].Row == i {
				refused = refused[1:]
				continue
			}
			v := valueAt(row, position)
			if v.Kind == dbadapter.Int && (furthest.Kind == dbadapter.Null || v.Int > furthest.Int == (c.Sequence.Increment > 0)) {
				furthest = v
			}
		}
		if furthest.Kind == dbadapter.Int {
			tx.conn.later(fmt.Sprintf(advanceSQL, c.Sequence.Name, c.Sequence.OID), int8Param(furthest.Int))
		}
	}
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
