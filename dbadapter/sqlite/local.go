package sqlite

import (
	"cmp"
	"errors"
	"slices"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/dbadapter/sqlite/internal/sqlitec"
)

// The schema's triggers do not fire for rowcast's writes, since they have fired
// at the origin. But each node keeps its own full-text indexes, and any local
// tables whose triggers the user names. The statements that write those are
// copied into TEMP triggers, which only the writer's connection has.

// copyLocalTriggers replaces the TEMP triggers. No transaction may be open.
func (d *DB) copyLocalTriggers() error {
	if err := resetTempSchema(d.writer); err != nil {
		return err
	}
	var copies []object
	err := d.readSchema(func() error {
		for _, o := range d.catalog.objects {
			if o.kind == "trigger" && !isOurs(o.name) {
				o.sql = localPart(o.sql, func(target string) bool { return d.firesOnArrival(o, target) })
				if o.sql != "" {
					copies = append(copies, o)
				}
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	d.sortViewsFirst(copies)
	tables := map[string]bool{}
	for _, o := range copies {
		err := d.installCopy(d.writer, o)
		switch {
		case sqlitec.NeedsTags(err):
			// The copy stays, so that every write which would fire it fails with this
			// error. Without it the rows would be stored, and an index would miss them.
			err = nil
		case sqlitec.Has(err, sqlitec.Generic):
			// The copy would fail every write, as one does that calls a function of the application's.
			d.options.Logger.Warn("a trigger cannot run for replicated rows, so what it keeps will be out of date; use only SQLite's own functions in it",
				"trigger", o.name, "error", err)
			err = dropCopy(d.writer, o)
		}
		if err != nil {
			return err
		}
		tables[o.table] = true
	}
	d.localTriggers = tables
	return nil
}

// resetTempSchema leaves a connection with no TEMP triggers, and with the table that mutes them.
func resetTempSchema(c *sqlitec.Conn) error {
	// Changing temp_store discards the TEMP schema whole, even the triggers
	// whose table is gone, which DROP TRIGGER cannot find.
	return c.Once("PRAGMA temp_store = FILE", "PRAGMA temp_store = MEMORY", "CREATE TEMP TABLE _rowcast_muted (yes)")
}

// sortViewsFirst puts the triggers on views ahead of those on tables, because a
// statement that writes a view does not compile without them.
func (d *DB) sortViewsFirst(triggers []object) {
	onTable := func(o object) int { return len(d.catalog.on(o.table, "table")) }
	slices.SortStableFunc(triggers, func(a, b object) int { return onTable(a) - onTable(b) })
}

// installCopy creates a TEMP trigger, and reports why the writes to its table then
// fail to compile, if they do. SQLite does not look into a trigger's body before that.
func (d *DB) installCopy(c *sqlitec.Conn, trigger object) error {
	if err := c.Once(trigger.sql); err != nil {
		return err
	}
	if onView := d.catalog.definition(trigger.table) == ""; onView {
		return nil
	}
	return checkWrites(c, trigger.table)
}

func dropCopy(c *sqlitec.Conn, trigger object) error {
	return c.Once("DROP TRIGGER IF EXISTS temp." + quote(trigger.name))
}

// checkWrites reports why an insert, an update or a delete in a table does not compile.
func checkWrites(c *sqlitec.Conn, table string) error {
	columns, err := c.Rows(`SELECT name FROM pragma_table_info(?, 'main')`, dbadapter.TextValue(table))
	if err != nil {
		return err
	}
	name := "main." + quote(table)
	set := join(columns, ", ", func(_ int, column []dbadapter.Value) string { return quote(text(column[0])) + " = ?" })
	return cmp.Or(
		c.Check("INSERT INTO "+name+" DEFAULT VALUES"),
		c.Check("UPDATE "+name+" SET "+set),
		c.Check("DELETE FROM "+name))
}

// localPart returns a TEMP trigger with those statements of a trigger that
// write a wanted table and raise nothing, or "" if it has none.
func localPart(sql string, wanted func(table string) bool) string {
	tokens := tokenize(sql)
	begin := bodyStart(tokens)
	if begin < 0 || !tokens[0].is("CREATE") || has(tokens[:begin], "RAISE", "(") {
		return ""
	}
	var kept strings.Builder
	for _, statement := range statementsOf(tokens) {
		table, writes := target(statement)
		if !writes || !wanted(table) || has(statement, "RAISE", "(") {
			continue
		}
		start, last := statement[0].start, statement[len(statement)-1]
		if len(statement) > 3 && statement[1].is("OR") && (statement[2].is("ROLLBACK") || statement[2].is("FAIL")) {
			// One row's failure must undo that row, and no more or less.
			kept.WriteString(statement[0].text + " ")
			start = statement[3].start
		}
		kept.WriteString(sql[start:last.start+len(last.text)] + ";")
	}
	if kept.Len() == 0 {
		return ""
	}
	// SQLite stores every trigger as starting with the two words CREATE TRIGGER.
	head, condition := sql[tokens[1].start:tokens[begin].start], "1"
	if when := find(tokens[:begin], "WHEN"); when >= 0 {
		head, condition = sql[tokens[1].start:tokens[when].start], sql[tokens[when+1].start:tokens[begin].start]
	}
	return "CREATE TEMP " + head + " WHEN NOT EXISTS (SELECT 1 FROM temp._rowcast_muted) AND (" + condition + ") BEGIN " + kept.String() + " END"
}

// muted runs work without the local triggers.
func (w *edit) muted(work func() error) error {
	if err := w.tx.conn.Exec("INSERT INTO temp._rowcast_muted VALUES (1)"); err != nil {
		return err
	}
	return errors.Join(work(), w.tx.conn.Exec("DELETE FROM temp._rowcast_muted"))
}

// statementsOf splits the body of a trigger.
func statementsOf(trigger []token) (statements [][]token) {
	body := trigger[bodyStart(trigger)+1:]
	for end := find(body, ";"); end >= 0; end = find(body, ";") {
		statements, body = append(statements, body[:end]), body[end+1:]
	}
	return statements
}

// bodyStart finds a trigger's BEGIN, a word that may also be a name.
func bodyStart(tokens []token) int {
	verbs := []string{"INSERT", "REPLACE", "UPDATE", "DELETE", "SELECT", "WITH", "VALUES"}
	for i := max(find(tokens, "ON"), 0); i+1 < len(tokens); i++ {
		if tokens[i].is("BEGIN") && slices.ContainsFunc(verbs, tokens[i+1].is) {
			return i
		}
	}
	return -1
}

// target names the table that a statement of a trigger writes.
func target(statement []token) (table string, writes bool) {
	if len(statement) < 2 {
		return "", false
	}
	var at int
	switch verb := statement[0]; {
	case verb.is("INSERT"), verb.is("REPLACE"):
		at = find(statement, "INTO") + 1
	case verb.is("DELETE"):
		at = 2
	case verb.is("UPDATE") && statement[1].is("OR"):
		at = 3
	case verb.is("UPDATE"):
		at = 1
	default:
		return "", false
	}
	if at >= len(statement) {
		return "", false
	}
	return statement[at].unquoted(), true
}
