package sqlite

import (
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/dbadapter/sqlite/internal/sqlitec"
)

const ourPrefix = "_rowcast_"

func isOurs(name string) bool { return strings.HasPrefix(foldName(name), ourPrefix) }

// object is a row of sqlite_master.
type object struct {
	kind, name string
	table      string // folded
	sql        string
}

// number is the table number in the name of a capture trigger, or else zero.
func (o object) number() uint32 {
	rest, ours := strings.CutPrefix(o.name, ourPrefix)
	if !ours || o.kind != "trigger" {
		return 0
	}
	digits, _, _ := strings.Cut(rest, "_")
	n, _ := strconv.ParseUint(digits, 10, 32)
	return uint32(n)
}

// catalog is a copy of sqlite_master, which has no index to search by.
type catalog struct {
	version int64
	objects []object // in the order of their creation
	byTable map[string][]object
	// indexRows has the rowid of each index's row, by the index's name.
	indexRows map[string]int64
}

func loadCatalog(c *sqlitec.Conn, version int64) (*catalog, error) {
	rows, err := c.Rows(`SELECT type, name, tbl_name, sql, rowid FROM main.sqlite_master
		WHERE name NOT LIKE 'sqlite\_%' ESCAPE '\' ORDER BY rowid`)
	loaded := &catalog{version: version, byTable: map[string][]object{}, indexRows: map[string]int64{}}
	for _, row := range rows {
		loaded.add(object{text(row[0]), text(row[1]), foldName(text(row[2])), text(row[3])})
		if text(row[0]) == "index" {
			loaded.indexRows[text(row[1])] = row[4].Int
		}
	}
	return loaded, err
}

func text(v dbadapter.Value) string { return string(v.Bytes) }

func (c *catalog) add(o object) {
	c.objects = append(c.objects, o)
	c.byTable[o.table] = append(c.byTable[o.table], o)
}

func (c *catalog) remove(o object) {
	same := func(other object) bool { return other == o }
	c.objects = slices.DeleteFunc(c.objects, same)
	c.byTable[o.table] = slices.DeleteFunc(c.byTable[o.table], same)
}

// on returns the objects of one kind that belong to a table.
func (c *catalog) on(table, kind string) []object {
	return slices.DeleteFunc(slices.Clone(c.byTable[foldName(table)]), func(o object) bool { return o.kind != kind })
}

// definition is a table's CREATE statement, or empty if there is no such table.
func (c *catalog) definition(table string) string {
	if tables := c.on(table, "table"); len(tables) > 0 {
		return tables[0].sql
	}
	return ""
}

// sameAs ignores what Install adds, and the order, which VACUUM changes.
func (c *catalog) sameAs(other *catalog) bool {
	set := func(c *catalog) map[object]bool {
		objects := map[object]bool{}
		for _, o := range c.objects {
			if !isOurs(o.table) {
				objects[o] = true
			}
		}
		return objects
	}
	return maps.Equal(set(c), set(other))
}

// refresh brings the catalog up to what a connection's open transaction sees,
// and notes whether that outdates the descriptions that were handed out.
func (d *DB) refresh(c *sqlitec.Conn) error {
	version, err := c.Int("PRAGMA schema_version")
	if err != nil || d.catalog != nil && d.catalog.version == version {
		return err
	}
	loaded, err := loadCatalog(c, version)
	if err != nil {
		return err
	}
	if d.catalog != nil && !d.catalog.sameAs(loaded) {
		d.outdated = true
		d.localTriggers = nil
		clear(d.plans)
	}
	d.catalog = loaded
	return nil
}

// readSchema runs read on the writer, in one view with a current catalog.
func (d *DB) readSchema(read func() error) error {
	if err := d.file.check(); err != nil {
		return err
	}
	if !d.writer.InTransaction() {
		if err := d.writer.Exec("BEGIN"); err != nil {
			return err
		}
		defer d.writer.Rollback()
	}
	// Only a real read makes SQLite notice that its own copy of the schema is old.
	if err := d.writer.Exec("SELECT 1 FROM main.sqlite_master LIMIT 1"); err != nil {
		return err
	}
	if err := d.refresh(d.writer); err != nil {
		return err
	}
	return read()
}

// changeSchema runs change in a write transaction. It finds the catalog
// current and must leave it so, which tells rowcast's DDL from the application's.
func (d *DB) changeSchema(change func() error) error {
	if err := d.lockForWriting(dbadapter.Lazy); err != nil {
		return err
	}
	defer d.unlockForWriting()
	if err := d.refresh(d.writer); err != nil {
		return err
	}
	d.localTriggers = nil
	outdated := d.outdated
	err := change()
	if err == nil {
		d.catalog.version, err = d.writer.Int("PRAGMA schema_version")
	}
	if err == nil {
		err = d.writer.Exec("COMMIT")
	}
	if err != nil {
		d.catalog.version = -1
	}
	d.outdated = outdated
	return err
}
