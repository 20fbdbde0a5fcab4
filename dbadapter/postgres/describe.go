package postgres

import (
	"cmp"
	"context"
	"crypto/sha256"
	_ "embed"
	"encoding/json"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
)

// layoutSQL sums up the columns of the table c, to tell when they have changed.
const layoutSQL = `(SELECT string_agg(concat_ws(' ', attnum, attname, atttypid, atttypmod, attgenerated), ',' ORDER BY attnum)
	FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped)`

// userTablesSQL is a FROM list and a condition for the user's tables c, without partitions.
const userTablesSQL = `pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
	WHERE c.relkind IN ('r', 'p') AND NOT c.relispartition AND c.relpersistence <> 't'
	AND n.nspname !~ '^pg_' AND n.nspname NOT IN ('information_schema', 'rowcast')
	AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e')
	AND NOT (` + workTableSQL + `)`

// workTableSQL is the condition that c belongs to an extension or a tool that
// makes tables as it works. One that already replicates is left to do so, unless
// it is the copy that pg_repack is about to drop.
const workTableSQL = `(c.relname ~ '^pgosc_(at|op_table)_'
		OR EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_namespace'::regclass AND objid = n.oid AND deptype = 'e')
		OR EXISTS (SELECT FROM pg_extension WHERE extnamespace = n.oid AND extname IN ('pg_squeeze', 'pglogical') AND NOT extrelocatable))
	AND (n.nspname = 'repack' OR NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid AND tgname ~ '^rowcast_'))`

//go:embed describe.sql
var describeText string

var describeSQL = strings.NewReplacer("{{sequence}}", sequenceSQL, "{{tables}}", userTablesSQL, "{{layout}}", layoutSQL, "{{state}}", stateSQL).Replace(describeText)

// relation is what the catalog says of a table. Exported fields come from describe.sql.
type relation struct {
	OID          int64
	Schema, Name string
	Role         string // rowcast's own
	Partitioned  bool
	Unlogged     bool
	Inherits     bool // or is inherited from, other than as a partition
	Hidden       bool // row-level security applies to Role
	Layout       string
	Captures     []capture
	Checks       []string
	Members      []member // the table, then its partitions at any depth
	Columns      []*column
	Indexes      []*index
	References   []reference
	// TriggerSources are those of the BEFORE INSERT triggers that draw from a sequence.
	TriggerSources []string
	Code           []*code // from code.sql

	stored   []*column // Columns without the generated ones, as in a Table
	accesses []*access
	// consulted says that Capture has used Captures, which may be out of date since.
	consulted bool
	// digest sums up what the catalog said, apart from Captures.
	digest [sha256.Size]byte
	// undescribed is why nothing but the name is known, or nil.
	undescribed error
}

type member struct {
	OID                int64
	Schema, Name, Kind string
	Bound              string   // of a partition: the condition that its rows meet
	Usable             bool     // its schema is
	Lacks              []string // privileges
}

type index struct {
	Name                              string
	On                                int64
	Primary, Unique, Valid, Exclusion bool
	Deferrable, Btree, NullsEqual     bool
	Predicate                         string
	Terms                             []term
}

type term struct{ Column, Expression, Collation, Operator string }

type reference struct {
	Name, Schema, Table    string
	OnDelete, OnUpdate     string
	Deferred               bool
	Unenforced, Period     bool // PostgreSQL 18's NOT ENFORCED and PERIOD, which no plain foreign key can stand for
	Columns, ParentColumns []string
}

// Describe implements dbadapter.Database. A partitioned table stands for its partitions.
func (db *DB) Describe(ctx context.Context) ([]*dbadapter.Table, error) {
	relations, err := db.queryRelations(ctx, db.idleConn(), 0)
	if err != nil && !hasClass(err) {
		relations, err = db.describeEach(ctx, db.idleConn())
	}
	if err != nil {
		return nil, fmt.Errorf("describe the tables: %w", err)
	}
	db.relations = make(map[string]*relation, len(relations))
	db.reader.stale, db.writer.stale = true, true
	db.privacyDue = db.installed
	var tables []*dbadapter.Table
	for _, r := range relations {
		t := r.describe()
		if db.relations[t.Name] != nil {
			t.Name = qualify(r.Schema, r.Name)
			t.Unfit = "a dot in its name makes it the same as another table's; rename one of them"
		}
		db.relations[t.Name] = r
		tables = append(tables, t)
	}
	slices.SortFunc(tables, func(a, b *dbadapter.Table) int { return cmp.Compare(a.Name, b.Name) })
	return tables, db.findNewTables(ctx, tables)
}

// newTablesSQL lists the tables whose creating transaction began writing after the last one
// that changed a vector. The catalog row of the column ctid never changes, so it dates its table.
const newTablesSQL = `SELECT attrelid FROM pg_attribute WHERE attrelid = ANY ($1::text::oid[]) AND attname = 'ctid'
	AND age(xmin) BETWEEN 0 AND (SELECT min(age(xmin)) - 1 FROM rowcast.ledger WHERE key >= 'v' AND key < 'w')`

// findNewTables sets NewerThanLedger on the tables that have no triggers.
func (db *DB) findNewTables(ctx context.Context, tables []*dbadapter.Table) error {
	byOID := map[string]*dbadapter.Table{}
	for _, t := range tables {
		if t.Number == 0 {
			byOID[fmt.Sprint(t.OID)] = t
		}
	}
	if !db.installed || len(byOID) == 0 {
		return nil
	}
	oids, err := db.idleConn().texts(ctx, newTablesSQL, []byte("{"+strings.Join(slices.Collect(maps.Keys(byOID)), ",")+"}"))
	for _, oid := range oids {
		byOID[oid].NewerThanLedger = true
	}
	return err
}

// queryRelations reads one table from the catalog, or all if oid is zero.
func (db *DB) queryRelations(ctx context.Context, c *conn, oid int64) (relations []*relation, err error) {
	err = c.transact(ctx, func() error {
		// Printing a default waits for a migration of its table. Such a wait
		// holds up no writer, so it may be longer than others.
		c.later("SET LOCAL lock_timeout = '1s'")
		relations, err = queryJSON[relation](ctx, c, describeSQL, int8Param(oid))
		if err != nil {
			return err
		}
		for _, r := range relations {
			if err := r.findSequences(ctx, c); err != nil {
				return err
			}
		}
		return db.findCode(ctx, c, relations)
	})
	if err != nil {
		return nil, err
	}
	slices.SortFunc(relations, func(a, b *relation) int { return cmp.Compare(a.OID, b.OID) })
	for _, r := range relations {
		withoutCaptures := *r
		withoutCaptures.Captures = nil
		text, err := json.Marshal(withoutCaptures)
		if err != nil {
			return nil, err
		}
		r.digest = sha256.Sum256(text)
		for _, c := range r.Columns {
			c.classify()
			if c.builtin == "money" {
				c.currency = db.currency
			}
			if !c.Generated {
				r.stored = append(r.stored, c)
			}
		}
	}
	return relations, err
}

// idleConn returns a session that is in no transaction, if there is one.
func (db *DB) idleConn() *conn {
	if db.writing {
		return db.reader
	}
	return db.writer
}

func tableName(schema, name string) string {
	if schema == "public" {
		return name
	}
	return schema + "." + name
}

func (r *relation) describe() *dbadapter.Table {
	t := &dbadapter.Table{Name: tableName(r.Schema, r.Name), Engine: dbadapter.Postgres, Unfit: r.unfit()}
	t.OID, t.Partitions = uint32(r.OID), r.partitions()
	if r.Schema != "public" {
		t.Schema = r.Schema
	}
	if len(r.Captures) > 0 {
		t.Number = r.Captures[0].Number
	}
	omit := func(format, name string) { t.Omitted = append(t.Omitted, fmt.Sprintf(format, name)) }
	for _, c := range r.Columns {
		if c.Generated {
			omit("the generated column %s", c.Name)
			continue
		}
		t.Columns = append(t.Columns, c.Column)
		if c.Expression != "" && c.Default == nil && !c.Serial {
			omit("the default of %s", c.Name)
		}
	}
	for _, name := range r.Checks {
		omit("the CHECK constraint %s", name)
	}
	if r.Partitioned {
		omit("the partitioning of %s", r.Name)
	}
	for _, x := range r.Indexes {
		columns := r.indexed(x)
		switch {
		case x.On != r.OID:
			if x.Primary && columns != nil && r.everyPartitionHas(columns) {
				t.PrimaryKey = columns
			}
		case x.Primary && x.Exclusion:
			// PostgreSQL 18's WITHOUT OVERLAPS. Rows that may not overlap are also distinct.
			t.PrimaryKey = r.positions(x.columnNames())
			omit("the WITHOUT OVERLAPS of %s", x.Name)
		case columns == nil:
			omit("the index %s", x.Name)
		case x.Primary:
			t.PrimaryKey = columns
		default:
			t.Indexes = append(t.Indexes, dbadapter.Index{Name: x.Name, Columns: columns, Unique: x.Unique})
		}
	}
	for _, f := range r.References {
		columns := r.positions(f.Columns)
		if columns == nil || f.Unenforced || f.Period {
			omit("the foreign key %s", f.Name)
			continue
		}
		t.ForeignKeys = append(t.ForeignKeys, dbadapter.ForeignKey{
			Columns: columns, Parent: tableName(f.Schema, f.Table), ParentColumns: f.ParentColumns,
			OnDelete: actions[f.OnDelete], OnUpdate: actions[f.OnUpdate], Deferred: f.Deferred,
		})
	}
	return t
}

var actions = map[string]dbadapter.Action{
	"r": dbadapter.Restrict, "c": dbadapter.Cascade, "n": dbadapter.SetNull, "d": dbadapter.SetDefault,
}

// positions finds stored columns by name, and returns nil unless it finds all.
func (r *relation) positions(names []string) []int {
	var positions []int
	for _, name := range names {
		i := slices.IndexFunc(r.stored, func(c *column) bool { return c.Name == name })
		if i < 0 {
			return nil
		}
		positions = append(positions, i)
	}
	return positions
}

// indexed returns the columns of an ordinary index on every row, or else nil.
func (r *relation) indexed(x *index) []int {
	if !x.Btree || !x.Valid || x.Exclusion || x.Predicate != "" {
		return nil
	}
	return r.positions(x.columnNames())
}

func (x *index) columnNames() (names []string) {
	for _, term := range x.Terms {
		names = append(names, term.Column)
	}
	return names
}

// everyPartitionHas reports whether each partition has its own primary key on columns.
func (r *relation) everyPartitionHas(columns []int) bool {
	return !slices.ContainsFunc(r.Members, func(m member) bool {
		return m.Kind == "r" && !slices.ContainsFunc(r.Indexes, func(x *index) bool {
			return x.On == m.OID && x.Primary && slices.Equal(r.indexed(x), columns)
		})
	})
}

// unfit says why the table cannot replicate, if it cannot.
func (r *relation) unfit() string {
	if r.undescribed != nil {
		return fmt.Sprintf("PostgreSQL cannot describe it: %v; remove the cause, or exclude the table", r.undescribed)
	}
	var grants []string
	grant := func(what string) {
		if sql := fmt.Sprintf("GRANT %s TO %s;", what, quote(r.Role)); !slices.Contains(grants, sql) {
			grants = append(grants, sql)
		}
	}
	for _, m := range r.Members {
		if m.Kind == "f" {
			return fmt.Sprintf("its partition %s is a foreign table, whose writes cannot be captured; detach it, or exclude the table", m.Name)
		}
		if !m.Usable {
			grant("USAGE ON SCHEMA " + quote(m.Schema))
		}
		if len(m.Lacks) > 0 {
			grant(strings.Join(m.Lacks, ", ") + " ON " + qualify(m.Schema, m.Name))
		}
	}
	for _, c := range r.stored {
		if c.Sequence != nil && !c.Sequence.Usable {
			grant("SELECT, UPDATE ON SEQUENCE " + c.Sequence.Name)
		}
	}
	switch {
	case len(grants) > 0:
		return "rowcast's role lacks rights on it; run: " + strings.Join(grants, " ")
	case r.Hidden:
		return fmt.Sprintf("row-level security would hide rows from rowcast; run: ALTER ROLE %s BYPASSRLS;", quote(r.Role))
	case len(r.Captures) == 0 && r.untrustedCode() != "":
		return r.untrustedCode()
	case r.Unlogged:
		return fmt.Sprintf("it is unlogged, so a crash empties it unseen; exclude it, or run: ALTER TABLE %s SET LOGGED;", qualify(r.Schema, r.Name))
	}
	return ""
}

var (
	numberPattern = regexp.MustCompile(`^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$`)
	stringPattern = regexp.MustCompile(`(?s)^'((?:[^']|'')*)'::[^'():]+(\([\d,]+\))?[a-z \[\]]*$`)
)

// parseDefault reads a default as PostgreSQL prints it, if both engines can state it.
func parseDefault(expression string, class dbadapter.Class) *dbadapter.Default {
	switch expression {
	case "true":
		return &dbadapter.Default{Kind: dbadapter.DefaultNumber, Text: "1"}
	case "false":
		return &dbadapter.Default{Kind: dbadapter.DefaultNumber, Text: "0"}
	case "now()", "CURRENT_TIMESTAMP", "LOCALTIMESTAMP", "transaction_timestamp()", "statement_timestamp()", "clock_timestamp()",
		"(now() AT TIME ZONE 'UTC'::text)", "timezone('UTC'::text, now())", "timezone('utc'::text, now())":
		if class == dbadapter.ClassDate {
			return &dbadapter.Default{Kind: dbadapter.DefaultToday}
		}
		return &dbadapter.Default{Kind: dbadapter.DefaultNow}
	case "CURRENT_DATE", "('now'::text)::date":
		return &dbadapter.Default{Kind: dbadapter.DefaultToday}
	case "CURRENT_TIME", "LOCALTIME":
		return &dbadapter.Default{Kind: dbadapter.DefaultTime}
	case "gen_random_uuid()", "public.gen_random_uuid()", "public.uuid_generate_v4()", "uuidv4()":
		return &dbadapter.Default{Kind: dbadapter.DefaultUUID}
	}
	if numberPattern.MatchString(expression) {
		return &dbadapter.Default{Kind: dbadapter.DefaultNumber, Text: expression}
	}
	match := stringPattern.FindStringSubmatch(expression)
	if match == nil {
		return nil
	}
	text := strings.ReplaceAll(match[1], "''", "'")
	switch class {
	case dbadapter.ClassBlob:
		return &dbadapter.Default{Kind: dbadapter.DefaultBlob, Text: strings.TrimPrefix(text, `\x`)}
	case dbadapter.ClassInteger, dbadapter.ClassFloat, dbadapter.ClassDecimal:
		if numberPattern.MatchString(text) {
			return &dbadapter.Default{Kind: dbadapter.DefaultNumber, Text: text}
		}
	}
	return &dbadapter.Default{Kind: dbadapter.DefaultText, Text: text}
}
