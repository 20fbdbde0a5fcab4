package store

import (
	"errors"
	"fmt"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
)

// HasNoTables reports whether the database has no table of the user's at all.
func (sc *Schema) HasNoTables() bool { return sc.userTables == 0 }

// CreateTables creates the cluster's tables in a database that has none. The notes say what it
// could not reproduce. Refresh must come next.
func (sc *Schema) CreateTables(tables []*dbadapter.Table) (notes []string, err error) {
	node := sc.store.node
	node.Joining = true
	sc.store.saveNode(node)
	if err := sc.store.Flush(dbadapter.Lazy); err != nil {
		return nil, err
	}
	return sc.createAllThatCanBe(tables)
}

// createAllThatCanBe leaves out each table that the database refuses, with a note.
// It fails only if no table is left.
func (sc *Schema) createAllThatCanBe(tables []*dbadapter.Table) ([]string, error) {
	var refused []string
	for {
		notes, err := sc.store.db.Create(sc.store.ctx, tables)
		failure, ok := errors.AsType[*dbadapter.TableError](err)
		if !ok {
			return append(refused, notes...), err
		}
		others := slices.DeleteFunc(slices.Clone(tables), func(t *dbadapter.Table) bool { return t.Name == failure.Table })
		if len(others) == 0 || len(others) == len(tables) {
			return nil, failure.Err
		}
		tables, refused = others, append(refused, fmt.Sprintf("table %s, which could not be made: %v", failure.Table, err))
	}
}
