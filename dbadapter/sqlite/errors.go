package sqlite

import (
	"errors"
	"fmt"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/dbadapter/sqlite/internal/sqlitec"
)

// concernsDatabase reports whether err is no fault of the table or the row that met it.
func concernsDatabase(err error) bool {
	return errors.Is(err, dbadapter.ErrBusy) || errors.Is(err, dbadapter.ErrUnavailable)
}

// inOwnTables classes an error from the log or the ledger. Damage to a table of
// the user's concerns that table, but no table replicates without these.
func inOwnTables(err error) error {
	if sqlitec.Has(err, sqlitec.Corrupt) {
		return fmt.Errorf("%w: rowcast's own tables are damaged: %w", dbadapter.ErrUnavailable, err)
	}
	return err
}
