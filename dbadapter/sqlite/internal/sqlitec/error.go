package sqlitec

import (
	"errors"

	"github.com/rowcast/rowcast/dbadapter"
)

var errClosed = errors.New("the database is closed")

// Code is one of SQLite's result codes.
type Code int

// The primary codes that callers tell apart, then the extended ones.
const (
	Generic    Code = 1
	Busy       Code = 5
	TooBig     Code = 18
	Constraint Code = 19
	Mismatch   Code = 20
	NotADB     Code = 26

	PrimaryKey = Constraint | 6<<8
	Unique     = Constraint | 8<<8
)

// Error is a failure that SQLite reported.
type Error struct {
	Code    Code
	Message string
}

func (e *Error) Error() string { return e.Message }

// Is makes a lock that was not granted a dbadapter.ErrBusy.
func (e *Error) Is(target error) bool { return target == dbadapter.ErrBusy && e.Code&0xff == Busy }

// Has reports whether err has one of the codes, or an extension of one.
func Has(err error, codes ...Code) bool {
	if e, ok := errors.AsType[*Error](err); ok {
		for _, code := range codes {
			if e.Code == code || e.Code&0xff == code {
				return true
			}
		}
	}
	return false
}
