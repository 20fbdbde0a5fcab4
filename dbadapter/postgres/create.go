package postgres

import (
	"context"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/rowcast/rowcast/dbadapter"
)

// nameBytesMax is the length at which the server cuts a name short.
const nameBytesMax = 63

// columnsMax is the most columns that PostgreSQL allows in a table.
const columnsMax = 1600

// systemColumns are in every table already.
var systemColumns = []string{"tableoid", "xmin", "cmin", "xmax", "cmax", "ctid"}

// creator builds tables in an open transaction.
type creator struct {
	ctx   context.Context
	conn  *conn
	notes []string
	types map[string]string // this database's spelling, by the peer's; "" if it has no such type
}

// Create implements dbadapter.Database.
func (db *DB) Create(ctx context.Context, tables []*dbadapter.Table) ([]string, error) {
	for _, t := range tables {
		if err := checkDescription(t); err != nil {
			return nil, &dbadapter.TableError{Table: t.Name, Err: fmt.Errorf("create table %q: %w", t.Name, err)}
		}
	}
	c := &creator{ctx: ctx, conn: db.writer, types: map[string]string{}}
	tables = slices.DeleteFunc(slices.Clone(tables), func(t *dbadapter.Table) bool {
		if len(t.Columns) > columnsMax {
			c.notes = append(c.notes, fmt.Sprintf("table %s, as it has %d columns and PostgreSQL allows at most %d; create it with the columns that this node needs", t.Name, len(t.Columns), columnsMax))
		}
		return len(t.Columns) > columnsMax
	})
	err := c.conn.transact(ctx, func() error {
		// Every table has its name before an index can take it, and its
		// indexes before a foreign key needs them.
		for _, step := range []func(*dbadapter.Table) error{c.table, c.indexes, c.foreignKeys} {
			for _, t := range tables {
				if err := step(t); err != nil {
					return db.createError(t, err)
				}
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return c.notes, nil
}

func (db *DB) createError(t *dbadapter.Table, err error) error {
	switch {
	case serverError(err).Code == "42501":
		schema, _ := splitName(t)
		err = fmt.Errorf("create table %s: %s; run: GRANT CREATE ON DATABASE %s TO %s; GRANT USAGE, CREATE ON SCHEMA %s TO %[4]s;",
			t.Name, serverError(err).Message, quote(db.config.Database), quote(db.config.User), quote(schema))
	case hasClass(err):
		return fmt.Errorf("create table %s: %w", t.Name, err)
	default:
		err = fmt.Errorf("create table %s: %w; create it here yourself, or exclude it", t.Name, err)
	}
	return &dbadapter.TableError{Table: t.Name, Err: err}
}

// splitName reads a dot in the name of a SQLite table as part of that name.
func splitName(t *dbadapter.Table) (schema, name string) {
	if name, ok := strings.CutPrefix(t.Name, t.Schema+"."); ok && t.Schema != "" {
		return t.Schema, name
	}
	return "public", t.Name
}

func validName(name string) bool { return name != "" && len(name) <= nameBytesMax && validText(name) }

func validText(text string) bool { return utf8.ValidString(text) && !strings.Contains(text, "\x00") }

func reservedSchema(name string) bool {
	return name == "rowcast" || name == "information_schema" || strings.HasPrefix(name, "pg_")
}

// checkDescription rejects what a peer should never send, or PostgreSQL cannot name.
func checkDescription(t *dbadapter.Table) error {
	schema, name := splitName(t)
	if reservedSchema(schema) {
		return fmt.Errorf("the schema %s is not for users' tables; move the table to another, or exclude it", schema)
	}
	names := []string{schema, name}
	for _, c := range t.Columns {
		if slices.Contains(systemColumns, c.Name) {
			return fmt.Errorf("PostgreSQL keeps the column name %s for itself; rename the column, or create the table here "+
				"with another name for it and map that with columns: in the config, or exclude the table", c.Name)
		}
		names = append(names, c.Name)
	}
	for _, name := range names {
		if !validName(name) {
			return fmt.Errorf("PostgreSQL needs names of 1 to %d bytes of UTF-8, unlike %q; rename it, or exclude the table", nameBytesMax, name)
		}
	}
	positions := slices.Clone(t.PrimaryKey)
	for _, x := range t.Indexes {
		positions = append(positions, x.Columns...)
	}
	for _, f := range t.ForeignKeys {
		positions = append(positions, f.Columns...)
	}
	if slices.ContainsFunc(positions, func(i int) bool { return i < 0 || i >= len(t.Columns) }) {
		return fmt.Errorf("its description refers to a column beyond its %d", len(t.Columns))
	}
	return nil
}

func (c *creator) note(t *dbadapter.Table, format string, a ...any) {
	c.notes = append(c.notes, t.Name+": "+fmt.Sprintf(format, a...))
}

// optional runs a statement that the tables can do without, and says why it failed.
func (c *creator) optional(sql string) (objection string, err error) {
	err = c.conn.try(func() error { return c.conn.exec(c.ctx, sql) })
	if blamesValue(err) || outdated(serverError(err)) || serverError(err).Code == "55000" {
		return serverError(err).Message, nil
	}
	return "", err
}

func (c *creator) schema(name string) error {
	exists, err := c.conn.text(c.ctx, "SELECT true FROM pg_namespace WHERE nspname = $1::text", []byte(name))
	if err != nil || exists != "" {
		return err
	}
	return c.conn.exec(c.ctx, "CREATE SCHEMA "+quote(name))
}

func columnList(t *dbadapter.Table, positions []int) string {
	return list(positions, func(_, i int) string { return quote(t.Columns[i].Name) })
}

func (c *creator) table(t *dbadapter.Table) error {
	schema, name := splitName(t)
	if err := c.schema(schema); err != nil {
		return err
	}
	var definitions []string
	for i := range t.Columns {
		column := &t.Columns[i]
		typ, err := c.columnType(t, column)
		if err != nil {
			return err
		}
		definition := quote(column.Name) + " " + typ
		if column.NotNull {
			definition += " NOT NULL"
		}
		if column.Serial && slices.Contains([]string{"smallint", "integer", "bigint"}, typ) {
			definition += " GENERATED BY DEFAULT AS IDENTITY"
		} else if column.Serial {
			c.note(t, "column %s is not numbered automatically here", column.Name)
		}
		definitions = append(definitions, definition)
	}
	if err := c.conn.exec(c.ctx, fmt.Sprintf("CREATE TABLE %s (%s)", qualify(schema, name), strings.Join(definitions, ", "))); err != nil {
		return err
	}
	for _, column := range t.Columns {
		if column.Default == nil || column.Serial {
			continue
		}
		objection, err := "it is not understood", error(nil)
		if value := defaultSQL(&column); value != "" {
			objection, err = c.optional(fmt.Sprintf("ALTER TABLE %s ALTER %s SET DEFAULT %s", qualify(schema, name), quote(column.Name), value))
		}
		if err != nil {
			return err
		} else if objection != "" {
			c.note(t, "the default of %s was not carried: %s", column.Name, objection)
		}
	}
	for _, what := range t.Omitted {
		c.note(t, "%s was not carried", what)
	}
	return nil
}

// defaultSQL states a column's default, or returns "".
func defaultSQL(c *dbadapter.Column) string {
	switch d := c.Default; d.Kind {
	case dbadapter.DefaultNumber, dbadapter.DefaultText:
		if d.Kind == dbadapter.DefaultNumber && !numberPattern.MatchString(d.Text) || !validText(d.Text) {
			return ""
		}
		if c.Class == dbadapter.ClassBlob {
			return literal(`\x` + hex.EncodeToString([]byte(d.Text)))
		}
		return literal(d.Text)
	case dbadapter.DefaultBlob:
		if _, err := hex.DecodeString(d.Text); err == nil && c.Class == dbadapter.ClassBlob {
			return literal(`\x` + d.Text)
		}
	case dbadapter.DefaultNow:
		switch c.Class {
		case dbadapter.ClassText, dbadapter.ClassAny:
			return "to_char(now() AT TIME ZONE 'UTC', 'YYYY-MM-DD HH24:MI:SS')"
		case dbadapter.ClassTimestamp:
			return "(now() AT TIME ZONE 'UTC')"
		}
		return "now()"
	case dbadapter.DefaultToday:
		return "CURRENT_DATE"
	case dbadapter.DefaultTime:
		return "LOCALTIME"
	case dbadapter.DefaultUUID:
		return "gen_random_uuid()"
	}
	return ""
}

func (c *creator) indexes(t *dbadapter.Table) error {
	schema, name := splitName(t)
	table := qualify(schema, name)
	if len(t.PrimaryKey) > 0 {
		if err := c.conn.exec(c.ctx, fmt.Sprintf("ALTER TABLE %s ADD PRIMARY KEY (%s)", table, columnList(t, t.PrimaryKey))); err != nil {
			return err
		}
	}
	for _, x := range t.Indexes {
		kind, label := "INDEX", "" // the server chooses a name if this one will not do
		if x.Unique {
			kind = "UNIQUE INDEX"
		}
		if validName(x.Name) && !strings.HasPrefix(x.Name, "sqlite_") {
			free, err := c.conn.text(c.ctx, "SELECT to_regclass($1::text) IS NULL", []byte(qualify(schema, x.Name)))
			if err != nil {
				return err
			} else if free == "t" {
				label = quote(x.Name)
			}
		}
		objection, err := c.optional(fmt.Sprintf("CREATE %s %s ON %s (%s)", kind, label, table, columnList(t, x.Columns)))
		if err != nil {
			return err
		} else if objection != "" {
			c.note(t, "the index %s was not carried: %s", x.Name, objection)
		} else if x.Unique && len(x.Folds) > 0 {
			c.note(t, "the index %s compares text exactly here", x.Name)
		}
	}
	return nil
}

func (c *creator) foreignKeys(t *dbadapter.Table) error {
	for _, f := range t.ForeignKeys {
		objection := "its parent table does not exist here"
		var parent string
		var err error
		if validText(f.Parent + strings.Join(f.ParentColumns, "")) {
			parent, err = c.conn.text(c.ctx, `SELECT c.oid::regclass FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
				WHERE relkind IN ('r', 'p') AND nspname <> 'rowcast'
				AND $1::text = CASE nspname WHEN 'public' THEN relname::text ELSE nspname || '.' || relname END`, []byte(f.Parent))
		}
		if parent != "" {
			sql := fmt.Sprintf("ALTER TABLE %s ADD FOREIGN KEY (%s) REFERENCES %s", qualify(splitName(t)), columnList(t, f.Columns), parent)
			if len(f.ParentColumns) > 0 {
				sql += " (" + list(f.ParentColumns, func(_ int, name string) string { return quote(name) }) + ")"
			}
			sql += " ON DELETE " + actionSQL(f.OnDelete) + " ON UPDATE " + actionSQL(f.OnUpdate)
			if f.Deferred {
				sql += " DEFERRABLE INITIALLY DEFERRED"
			}
			objection, err = c.optional(sql)
		}
		if err != nil {
			return err
		} else if objection != "" {
			c.note(t, "the foreign key to %s was not carried: %s", f.Parent, objection)
		}
	}
	return nil
}

func actionSQL(action dbadapter.Action) string {
	for _, known := range actions {
		if action == known {
			return strings.ToUpper(string(known))
		}
	}
	return "NO ACTION"
}
