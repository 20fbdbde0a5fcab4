package sqlite

import (
	"fmt"
	"math/rand/v2"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/dbadapter/sqlite/internal/sqlitec"
)

// A seal detects that the database's contents were replaced, as by a restore from a backup.
// Checking that the file is the same one is not enough, because SQLite's .restore writes into
// the existing file.
//
// Each commit stores a random number in the ledger, under a key that is text
// and so apart from the node's keys, which are blobs.
type seal struct {
	number int64 // as last committed
	logEnd int64 // the greatest id seen in the log, which never falls
}

const (
	readSeal = `SELECT (SELECT value FROM _rowcast_ledger WHERE key = 'seal'), (SELECT max(id) FROM _rowcast_changes)`
	putSeal  = `INSERT OR REPLACE INTO _rowcast_ledger (key, value) VALUES ('seal', ?)`
)

func (s *seal) load(c *sqlitec.Conn) error {
	rows, err := c.Rows(readSeal)
	if err == nil {
		*s = seal{rows[0][0].Int, rows[0][1].Int}
	}
	return err
}

func (s *seal) check(c *sqlitec.Conn) error {
	var now seal
	err := now.load(c)
	switch {
	case sqlitec.Has(err, sqlitec.Generic): // rowcast's tables are gone
		return fmt.Errorf("%w (%w)", errReplaced, err)
	case err != nil:
		return inOwnTables(err)
	case *s != (seal{}) && (now.number != s.number || now.logEnd < s.logEnd):
		return errReplaced
	}
	*s = now
	return nil
}

// commit commits the open transaction under a new number.
func (s *seal) commit(c *sqlitec.Conn) error {
	number := rand.Int64()
	if err := c.Exec(putSeal, dbadapter.IntValue(number)); err != nil {
		return err
	}
	if err := c.Exec("COMMIT"); err != nil {
		return err
	}
	s.number = number
	return nil
}
