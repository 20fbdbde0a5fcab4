package postgres

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
)

// classTypes hold whatever a column of the class may hold: SQLite enforces no
// declared length or precision, so none is carried.
var classTypes = map[dbadapter.Class]string{
	dbadapter.ClassInteger: "bigint", dbadapter.ClassFloat: "double precision", dbadapter.ClassDecimal: "numeric",
	dbadapter.ClassBool: "boolean", dbadapter.ClassText: "text", dbadapter.ClassBlob: "bytea", dbadapter.ClassUUID: "uuid",
	dbadapter.ClassDate: "date", dbadapter.ClassTime: "time", dbadapter.ClassTimestamp: "timestamp",
	dbadapter.ClassInstant: "timestamptz", dbadapter.ClassJSON: "json",
}

// trustedExtensions are those that Create adds when a peer uses their type.
var trustedExtensions = []string{"citext", "hstore", "ltree"}

// columnType returns the SQL for the type of a peer's column.
func (c *creator) columnType(t *dbadapter.Table, column *dbadapter.Column) (string, error) {
	fallback := cmp.Or(classTypes[column.Class], "text")
	if t.Engine != dbadapter.Postgres {
		if classTypes[column.Class] == "" {
			c.note(t, "column %s has no type that PostgreSQL knows, and is text here", column.Name)
		} else if column.Fold != dbadapter.FoldNone {
			c.note(t, "column %s compares text exactly here", column.Name)
		}
		return fallback, nil
	}
	typ, err := c.resolve(column.Type)
	if typ != "" || err != nil {
		return typ, err
	}
	base := cmp.Or(column.Base, column.Type)
	typ, err = c.resolve(base)
	if typ == "" && err == nil {
		err = c.createType(base, slices.Concat(column.Labels, column.ElementLabels))
		if err == nil {
			typ, err = c.resolve(base)
		}
	}
	if typ == "" && strings.HasSuffix(base, "[]") {
		fallback = "text[]"
	}
	if typ == "" || column.Base != "" {
		c.note(t, "the type %s of column %s does not exist here, so it is %s", column.Type, column.Name, cmp.Or(typ, fallback))
	}
	return cmp.Or(typ, fallback), err
}

var modifierPattern = regexp.MustCompile(`\((\w+(?:,-?\w+)*)\)[a-z \[\]]*$`)

// resolve looks a peer's type up in the catalog, and returns the catalog's own
// spelling of it, or "" if there is none.
func (c *creator) resolve(name string) (typ string, err error) {
	typ = c.types[name]
	if typ != "" {
		return typ, nil
	}
	err = c.conn.try(func() error {
		const found = ` FROM pg_type WHERE oid = to_regtype($1::text) AND typtype <> 'p' AND typnamespace::regnamespace::text <> 'rowcast'`
		modifier := "-1"
		if match := modifierPattern.FindStringSubmatch(name); match != nil {
			encode, err := c.conn.text(c.ctx, "SELECT typmodin"+found, []byte(name))
			if err != nil || encode == "" {
				return err
			}
			if strings.HasPrefix(name, "interval") {
				match[1] = "32767," + match[1] // every field
			}
			modifier = encode + "(" + literal("{"+match[1]+"}") + ")"
		}
		typ, err = c.conn.text(c.ctx, "SELECT format_type(oid, "+modifier+")"+found, []byte(name))
		return err
	})
	if blamesValue(err) || outdated(serverError(err)) {
		return "", nil
	}
	c.types[name] = typ
	return typ, err
}

// createType makes a missing enum or extension type, if it can.
func (c *creator) createType(name string, labels []string) error {
	err := c.conn.try(func() error {
		parts, err := c.conn.texts(c.ctx, "SELECT unnest(parse_ident($1::text))", []byte(strings.TrimSuffix(name, "[]")))
		if err != nil || len(parts) != 2 || reservedSchema(parts[0]) {
			return err
		}
		sql := fmt.Sprintf("CREATE TYPE %s AS ENUM (%s)", qualify(parts[0], parts[1]),
			list(labels, func(_ int, label string) string { return literal(label) }))
		switch {
		case len(labels) == 0 && slices.Contains(trustedExtensions, parts[1]):
			sql = fmt.Sprintf("CREATE EXTENSION %s SCHEMA %s", quote(parts[1]), quote(parts[0]))
		case len(labels) == 0 || !validText(sql):
			return nil
		}
		if err := c.schema(parts[0]); err != nil {
			return err
		}
		return c.conn.exec(c.ctx, sql)
	})
	if e := serverError(err); blamesValue(err) || outdated(e) || e.Code == "58P01" { // the last: the extension's files are absent
		return nil
	}
	return err
}
