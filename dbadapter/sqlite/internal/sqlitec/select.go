package sqlitec

/*
#include <stdlib.h>
#include "library.h"

static int bind_text(sqlite3_stmt *stmt, int i, _GoString_ text) {
	size_t n = _GoStringLen(text);
	return sqlite3_bind_text64(stmt, i, n ? _GoStringPtr(text) : "", n, ROWCAST_COPY, SQLITE_UTF8);
}
*/
import "C"

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"time"
	"unsafe"

	"github.com/rowcast/rowcast/dbadapter"
)

// Select runs a user's query, whose arguments are numbers and text, until ctx ends.
func (c *Conn) Select(ctx context.Context, q dbadapter.Query) (columns []string, rows []dbadapter.Row, err error) {
	text := C.CString(q.SQL)
	defer C.free(unsafe.Pointer(text))
	var stmt *C.sqlite3_stmt
	var tail *C.char
	if rc := C.sqlite3_prepare_v2(c.db, text, -1, &stmt, &tail); rc != C.SQLITE_OK {
		return nil, nil, c.failure(rc)
	}
	defer C.sqlite3_finalize(stmt)
	if C.sqlite3_column_count(stmt) == 0 || C.sqlite3_stmt_readonly(stmt) == 0 || strings.TrimSpace(C.GoString(tail)) != "" {
		return nil, nil, errors.New("a query is one read-only SELECT, with nothing after its semicolon")
	}
	if err := c.bindNumbered(stmt, q.Args); err != nil {
		return nil, nil, err
	}
	for i := range C.sqlite3_column_count(stmt) {
		columns = append(columns, C.GoString(C.sqlite3_column_name(stmt, i)))
	}
	defer c.interruptAfter(ctx)()
	for room := q.BytesMax; ; {
		switch rc := C.sqlite3_step(stmt); {
		case ctx.Err() != nil:
			return nil, nil, ctx.Err()
		case rc == C.SQLITE_DONE:
			return columns, rows, nil
		case rc != C.SQLITE_ROW:
			return nil, nil, c.failure(rc)
		}
		var row dbadapter.Row
		for i := range columns {
			v := borrow(C.sqlite3_column_value(stmt, C.int(i)))
			if len(row)+len(v.Bytes) >= room {
				return nil, nil, dbadapter.ErrResultSize
			}
			row = row.Append(v)
		}
		rows, room = append(rows, row), room-len(row)
	}
}

// bindNumbered goes by name, since SQLite numbers $2 first if it comes first.
func (c *Conn) bindNumbered(stmt *C.sqlite3_stmt, args []dbadapter.Value) error {
	for i := C.int(1); i <= C.sqlite3_bind_parameter_count(stmt); i++ {
		digits, dollar := strings.CutPrefix(C.GoString(C.sqlite3_bind_parameter_name(stmt, i)), "$")
		n, _ := strconv.Atoi(digits)
		if !dollar || n < 1 || n > len(args) {
			return fmt.Errorf("the query has %d parameters declared; write them as $1, $2 and so on", len(args))
		}
		var rc C.int
		switch v := args[n-1]; v.Kind {
		case dbadapter.Int:
			rc = C.sqlite3_bind_int64(stmt, i, C.longlong(v.Int))
		case dbadapter.Float:
			rc = C.sqlite3_bind_double(stmt, i, C.double(v.Float))
		case dbadapter.Text:
			rc = C.bind_text(stmt, i, string(v.Bytes))
		default:
			return dbadapter.ErrArgument
		}
		if rc != C.SQLITE_OK {
			return c.failure(rc)
		}
	}
	return nil
}

// interruptAfter keeps interrupting, as SQLite forgets an interrupt that comes before the first step.
func (c *Conn) interruptAfter(ctx context.Context) (stop func()) {
	stopped := make(chan struct{})
	var worker sync.WaitGroup
	worker.Go(func() {
		select {
		case <-stopped:
			return
		case <-ctx.Done():
		}
		for {
			C.sqlite3_interrupt(c.db)
			select {
			case <-stopped:
				return
			case <-time.After(time.Millisecond):
			}
		}
	})
	return func() {
		close(stopped)
		worker.Wait()
	}
}

// borrow lasts until the statement's next step.
func borrow(v *C.sqlite3_value) dbadapter.Value {
	switch C.sqlite3_value_type(v) {
	case C.SQLITE_INTEGER:
		return dbadapter.IntValue(int64(C.sqlite3_value_int64(v)))
	case C.SQLITE_FLOAT:
		return dbadapter.FloatValue(float64(C.sqlite3_value_double(v)))
	case C.SQLITE_TEXT:
		text := (*byte)(C.sqlite3_value_text(v))
		return dbadapter.Value{Kind: dbadapter.Text, Bytes: unsafe.Slice(text, C.sqlite3_value_bytes(v))}
	case C.SQLITE_BLOB:
		blob := (*byte)(C.sqlite3_value_blob(v))
		return dbadapter.BlobValue(unsafe.Slice(blob, C.sqlite3_value_bytes(v)))
	}
	return dbadapter.Value{}
}
