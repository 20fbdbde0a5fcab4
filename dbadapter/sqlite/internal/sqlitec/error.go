package sqlitec

import (
	"errors"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
)

var errClosed = errors.New("the database is closed")

// Code is one of SQLite's result codes.
type Code int

// The primary codes that callers tell apart, then the extended ones.
const (
	Generic     Code = 1
	Permission  Code = 3
	Busy        Code = 5
	NoMemory    Code = 7
	NotWritable Code = 8
	IO          Code = 10
	Corrupt     Code = 11
	Full        Code = 13
	CantOpen    Code = 14
	Protocol    Code = 15
	TooBig      Code = 18
	Constraint  Code = 19
	Mismatch    Code = 20
	NotADB      Code = 26

	PrimaryKey = Constraint | 6<<8
	Unique     = Constraint | 8<<8
	// CorruptVirtual says that a virtual table, such as a full-text index, disagrees with a row.
	CorruptVirtual = Corrupt | 1<<8
)

// Error is a failure that SQLite reported.
type Error struct {
	Code    Code
	Message string
	// Compiling says that the statement did not compile, whatever its values.
	Compiling bool

	needsTags bool
}

func (e *Error) Error() string { return e.Message }

// Is makes a lock that was not granted a dbadapter.ErrBusy, and trouble with the
// file or the machine a dbadapter.ErrUnavailable.
func (e *Error) Is(target error) bool {
	switch target {
	case dbadapter.ErrBusy:
		return Has(e, Busy)
	case dbadapter.ErrUnavailable:
		return Has(e, Permission, NoMemory, NotWritable, IO, Full, CantOpen, Protocol, NotADB) ||
			Has(e, Corrupt) && strings.HasPrefix(e.Message, "malformed database schema")
	}
	return false
}

// FailedToCompile reports whether err came before the statement saw any values.
func FailedToCompile(err error) bool {
	e, ok := errors.AsType[*Error](err)
	return ok && e.Compiling
}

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
