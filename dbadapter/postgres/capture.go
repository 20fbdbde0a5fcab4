package postgres

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/internal/capturelog"
	"github.com/rowcast/rowcast/triggers"
)

// capture is a capture function and its triggers, as describe.sql found them.
type capture struct {
	Number uint32
	Source string // the SHA-256 of the function's
	// State sums up the triggers' catalog rows, and Seal is the State in which
	// Capture left them. So even a trigger that was disabled only briefly shows.
	State, Seal string
	Triggers    []trigger
}

type trigger struct {
	On             int64
	Enabled, ByRow bool
}

// stateSQL is the State of the triggers g.
const stateSQL = `encode(sha256(string_agg(concat(g.oid, ':', g.xmin), ',' ORDER BY g.oid)::bytea), 'base64')`

func (a *access) triggers(number uint32) triggers.Postgres {
	p := triggers.Postgres{Number: number, ByRow: a.Inherits}
	for _, c := range a.key {
		p.Key = append(p.Key, triggers.PostgresColumn{
			Name: c.Name, Type: c.TypeSchema + "." + c.TypeName, Plain: c.printsPlainly(), Nested: c.Nested,
		})
	}
	return p
}

// CaptureSQL returns the statements that would capture t, which must come from
// the last Describe, if nothing of rowcast were on it yet.
func (db *DB) CaptureSQL(t *dbadapter.Table) []string {
	a, err := db.access(t)
	if err != nil {
		return nil
	}
	return a.captureSQL(a.triggers(t.Number), nil)
}

// captureSQL leaves out the members that already have triggers.
func (a *access) captureSQL(p triggers.Postgres, present map[int64]int) []string {
	statements := p.CreateFunction()
	for _, m := range a.Members {
		if present[m.OID] == 0 {
			statements = append(statements, p.CreateTriggers(qualify(m.Schema, m.Name), m.OID != a.OID)...)
		}
	}
	return statements
}

// Capture implements dbadapter.Database.
func (db *DB) Capture(ctx context.Context, t *dbadapter.Table) (intact bool, err error) {
	if db.relations[t.Name] == nil {
		if _, err := db.Describe(ctx); err != nil {
			return false, err
		}
	}
	a, err := db.access(t)
	if err != nil {
		return false, err
	}
	// Even if what follows fails, the entries already logged must be read.
	db.captured[t.Number] = a
	if err := db.keepPrivate(ctx); err != nil {
		return false, err
	}
	now := a.relation
	if a.consulted {
		relations, err := db.queryRelations(ctx, db.idleConn(), a.OID)
		if err != nil && !hasClass(err) {
			// Describe either gets past this, or finds the table unfit.
			return false, fmt.Errorf("table %s: %w: %w", t.Name, dbadapter.ErrSchemaChanged, err)
		} else if err != nil {
			return false, err
		}
		if len(relations) == 0 || relations[0].Layout != a.Layout || len(relations[0].Members) != len(a.Members) {
			return false, fmt.Errorf("table %s: %w", t.Name, dbadapter.ErrSchemaChanged)
		}
		now = relations[0]
	}
	a.consulted = true

	p := a.triggers(t.Number)
	statements, intact := a.repair(p, now.Captures)
	if len(statements) == 0 {
		return true, nil
	}
	c := db.writer
	err = c.transact(ctx, func() error {
		db.useUserPath(c, a.relation)
		if err := c.run(ctx, call{sql: a.scanSQL(false), params: [][]byte{int8Param(0)}, once: true}); serverError(err).Code == "42883" {
			return fmt.Errorf("the values of its key cannot be ordered (%s); name other columns with key: in the config", serverError(err).Message)
		} else if err != nil {
			return schemaError(err)
		}
		c.later(resetPathSQL)
		if err := c.exec(ctx, statements...); err != nil {
			return schemaError(err)
		}
		state, err := c.text(ctx, "SELECT "+stateSQL+" FROM pg_trigger g WHERE tgfoid = $1::text::regproc", []byte(p.Function()))
		if err != nil {
			return err
		}
		return c.exec(ctx, fmt.Sprintf("COMMENT ON FUNCTION %s() IS %s", p.Function(), literal(state)))
	})
	if errors.Is(err, dbadapter.ErrBusy) {
		return false, fmt.Errorf("%s: %w", a.describeLock(ctx, c, nil), err)
	}
	if err != nil {
		return false, fmt.Errorf("capture %s: %w", t.Name, db.confirmSchemaChange(ctx, c, a, err))
	}
	db.log.Debug("installed capture", "table", t.Name)
	return intact, nil
}

// repair returns the statements that turn the captures found into p alone.
func (a *access) repair(p triggers.Postgres, found []capture) (statements []string, intact bool) {
	var present map[int64]int // triggers by member
	upToDate := false
	for _, c := range found {
		if c.Number != p.Number {
			statements = append(statements, dropCaptureSQL(c.Number))
			continue
		}
		counts, byRow, sound := map[int64]int{}, false, true
		for _, g := range c.Triggers {
			counts[g.On]++
			byRow, sound = byRow || g.ByRow, sound && g.Enabled
		}
		for oid, n := range counts {
			sound = sound && n == 4 && slices.ContainsFunc(a.Members, func(m member) bool { return m.OID == oid })
		}
		if sound && byRow == p.ByRow {
			present = counts
			upToDate = c.Source == sourceSum(p.Body())
			intact = len(found) == 1 && len(counts) == len(a.Members) && c.State == c.Seal &&
				(upToDate || c.Source == sourceSum(firstReleaseBody(p)))
		}
	}
	if intact && upToDate {
		return nil, true
	}
	if present == nil {
		statements = append(statements, dropCaptureSQL(p.Number))
	}
	return append(statements, a.captureSQL(p, present)...), intact
}

func sourceSum(body string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(body))) }

// firstReleaseBody is the function as the first release wrote it. That logged every write
// too, but did not mark deletes.
func firstReleaseBody(p triggers.Postgres) string {
	tag := int64(p.Number) + capturelog.DeleteTag
	return strings.NewReplacer(
		fmt.Sprintf(" WHEN 'DELETE' THEN %d", tag), "",
		fmt.Sprintf("SELECT %d,", tag), fmt.Sprintf("SELECT %d,", p.Number),
	).Replace(p.Body())
}

// dropCaptureSQL drops triggers by way of their function, for which one need not own the table.
func dropCaptureSQL(number uint32) string {
	return "DROP FUNCTION IF EXISTS " + triggers.Postgres{Number: number}.Function() + "() CASCADE"
}

// Release implements dbadapter.Database.
func (db *DB) Release(ctx context.Context, number uint32) error {
	if err := db.writer.exec(ctx, dropCaptureSQL(number)); err != nil {
		return fmt.Errorf("remove capture: %w", err)
	}
	for _, r := range db.relations {
		r.Captures = slices.DeleteFunc(r.Captures, func(c capture) bool { return c.Number == number })
	}
	delete(db.captured, number)
	return nil
}
