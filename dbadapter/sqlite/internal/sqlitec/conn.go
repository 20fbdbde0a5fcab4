// Package sqlitec drives the SQLite that go-sqlite3 compiles, through its C
// interface. Values go in and come out as encoded rows, a batch to each cgo
// call, and are never converted by their column's declared type.
package sqlitec

/*
#include <stdlib.h>
#include "batch.h"
*/
import "C"

import (
	"encoding/binary"
	"time"
	"unsafe"

	_ "github.com/mattn/go-sqlite3" // the library itself

	"github.com/rowcast/rowcast/dbadapter"
)

const (
	statementsMax   = 512     // kept prepared on one connection
	keptOutputBytes = 1 << 20 // a buffer that one large row grew past this is freed
)

// Mode says how to open a file.
type Mode int

// The modes.
const (
	ReadOnly  Mode = C.SQLITE_OPEN_READONLY
	ReadWrite Mode = C.SQLITE_OPEN_READWRITE
)

// Conn is a connection on which only TEMP triggers fire and foreign keys are
// off. One goroutine uses it at a time.
type Conn struct {
	db         *C.sqlite3
	batch      *C.rowcast_batch
	statements map[string]*C.sqlite3_stmt
}

// Open opens the file at an absolute path. A statement waits about as long as
// patience for a lock.
func Open(path string, mode Mode, patience time.Duration) (*Conn, error) {
	name := C.CString(path)
	defer C.free(unsafe.Pointer(name))
	var db *C.sqlite3
	rc := C.sqlite3_open_v2(name, &db, C.int(mode)|C.SQLITE_OPEN_NOMUTEX, nil)
	if rc == C.SQLITE_OK {
		rc = C.rowcast_configure(db, C.intptr_t(patience.Microseconds()))
	}
	c := &Conn{
		db:         db,
		batch:      (*C.rowcast_batch)(C.calloc(1, C.sizeof_rowcast_batch)),
		statements: map[string]*C.sqlite3_stmt{},
	}
	if rc != C.SQLITE_OK {
		defer c.Close()
		return nil, c.failure(rc)
	}
	return c, nil
}

// IsOpen reports whether c is neither nil nor closed.
func (c *Conn) IsOpen() bool { return c != nil && c.batch != nil }

// Close rolls back any transaction. It does nothing to a nil or closed Conn.
func (c *Conn) Close() {
	if !c.IsOpen() {
		return
	}
	c.dropStatements()
	C.sqlite3_close_v2(c.db)
	C.free(unsafe.Pointer(c.batch.out))
	C.free(unsafe.Pointer(c.batch))
	c.db, c.batch = nil, nil
}

func (c *Conn) dropStatements() {
	for _, stmt := range c.statements {
		C.sqlite3_finalize(stmt)
	}
	clear(c.statements)
}

func (c *Conn) failure(rc C.int) *Error {
	if C.sqlite3_errcode(c.db) == rc {
		err := &Error{Code: Code(rc), Message: C.GoString(C.sqlite3_errmsg(c.db))}
		err.blameTags()
		return err
	}
	return &Error{Code: Code(rc), Message: C.GoString(C.sqlite3_errstr(rc))}
}

func (c *Conn) prepare(sql string) (*C.sqlite3_stmt, error) {
	if !c.IsOpen() {
		return nil, errClosed
	}
	if stmt := c.statements[sql]; stmt != nil {
		return stmt, nil
	}
	if len(c.statements) >= statementsMax {
		c.dropStatements()
	}
	text := C.CString(sql)
	defer C.free(unsafe.Pointer(text))
	var stmt *C.sqlite3_stmt
	if rc := C.sqlite3_prepare_v2(c.db, text, -1, &stmt, nil); rc != C.SQLITE_OK {
		err := c.failure(rc)
		err.Compiling = true
		return nil, err
	}
	c.statements[sql] = stmt
	return stmt, nil
}

// Check reports why a statement does not compile.
func (c *Conn) Check(sql string) error {
	c.drop(sql)
	defer c.drop(sql)
	_, err := c.prepare(sql)
	return err
}

func (c *Conn) drop(sql string) {
	C.sqlite3_finalize(c.statements[sql])
	delete(c.statements, sql)
}

// Once runs statements in turn and does not keep them prepared, as suits DDL
// and the pragmas that act when they are compiled.
func (c *Conn) Once(statements ...string) error {
	for _, sql := range statements {
		err := c.Exec(sql)
		c.drop(sql)
		if err != nil {
			return err
		}
	}
	return nil
}

// Exec runs a statement.
func (c *Conn) Exec(sql string, args ...dbadapter.Value) error {
	_, err := c.Batch(sql, dbadapter.NewRow(args...), 1, nil)
	return err
}

// Rows returns copies of a query's rows.
func (c *Conn) Rows(sql string, args ...dbadapter.Value) ([][]dbadapter.Value, error) {
	var rows [][]dbadapter.Value
	_, err := c.Batch(sql, dbadapter.NewRow(args...), 1, func(_ int, row dbadapter.Row) bool {
		rows = append(rows, append(dbadapter.Row(nil), row...).Values(nil))
		return true
	})
	return rows, err
}

// Int returns the first value of a query, or zero if that is no integer.
func (c *Conn) Int(sql string, args ...dbadapter.Value) (int64, error) {
	var first dbadapter.Value
	_, err := c.Batch(sql, dbadapter.NewRow(args...), 1, func(_ int, row dbadapter.Row) bool {
		first, _, _ = row.Next()
		return false
	})
	return first.Int, err
}

// Batch runs a statement a number of times, each run taking as many values from
// args as the statement has parameters. It visits the result rows until visit,
// which must not use c or keep the row, returns false. After an error, done is
// the index of the run that failed.
func (c *Conn) Batch(sql string, args dbadapter.Row, runs int, visit func(run int, row dbadapter.Row) bool) (done int, err error) {
	if runs == 0 {
		return 0, nil
	}
	stmt, err := c.prepare(sql)
	if err != nil {
		return 0, err
	}
	b := c.batch
	b.stmt, b.runs, b.run, b.stepping, b.taken = stmt, C.int(runs), 0, 0, 0
	defer c.shrink()
	for {
		rc := C.rowcast_advance(b, (*C.uint8_t)(unsafe.SliceData(args)), C.size_t(len(args)))
		if rc != C.SQLITE_ROW && rc != C.SQLITE_DONE {
			return int(b.run), c.failure(rc)
		}
		more := visit == nil || visitAll(unsafe.Slice((*byte)(b.out), b.out_len), visit)
		if rc == C.SQLITE_DONE {
			return runs, nil
		}
		if !more {
			C.sqlite3_reset(stmt)
			return int(b.run), nil
		}
	}
}

func visitAll(out []byte, visit func(int, dbadapter.Row) bool) bool {
	for len(out) > 0 {
		end := 8 + int(binary.NativeEndian.Uint32(out[4:]))
		if !visit(int(binary.NativeEndian.Uint32(out)), out[8:end:end]) {
			return false
		}
		out = out[end:]
	}
	return true
}

func (c *Conn) shrink() {
	if b := c.batch; b.out_cap > keptOutputBytes {
		C.free(unsafe.Pointer(b.out))
		b.out, b.out_len, b.out_cap = nil, 0, 0
	}
}

// Changed counts the rows that the last write itself touched.
func (c *Conn) Changed() int { return int(C.sqlite3_changes(c.db)) }

// InTransaction reports whether a transaction is open. Some errors end one.
func (c *Conn) InTransaction() bool { return c.IsOpen() && C.sqlite3_get_autocommit(c.db) == 0 }

// Rollback ends the open transaction, if there is one.
func (c *Conn) Rollback() {
	if c.InTransaction() {
		_ = c.Exec("ROLLBACK") // if this fails, so does the next BEGIN
	}
}

// Writable reports whether the file could be opened for writing.
func (c *Conn) Writable() bool { return C.sqlite3_db_readonly(c.db, nil) == 0 }

// Collation names the collation that a column was declared with.
func (c *Conn) Collation(table, column string) (string, error) {
	tableName, columnName := C.CString(table), C.CString(column)
	defer C.free(unsafe.Pointer(tableName))
	defer C.free(unsafe.Pointer(columnName))
	var collation *C.char
	if rc := C.sqlite3_table_column_metadata(c.db, nil, tableName, columnName, nil, &collation, nil, nil, nil); rc != C.SQLITE_OK {
		return "", c.failure(rc)
	}
	return C.GoString(collation), nil
}

// IsKeyword reports whether SQLite's grammar gives a word a meaning.
func IsKeyword(word string) bool {
	return C.sqlite3_keyword_check((*C.char)(unsafe.Pointer(unsafe.StringData(word))), C.int(len(word))) != 0
}
