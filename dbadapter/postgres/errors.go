package postgres

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/rowcast/rowcast/dbadapter"
)

// This file decides whose trouble an error is: another session's (ErrBusy), the
// whole database's (ErrUnavailable), an old description's (ErrSchemaChanged) or
// one row's (a Refusal). What is left is one table's, and is returned as it is.

// serverError returns the error that the server sent, or else an empty one.
func serverError(err error) *pgconn.PgError {
	if e, ok := errors.AsType[*pgconn.PgError](err); ok {
		return e
	}
	return &pgconn.PgError{}
}

// raised reports whether a user's function made the error with RAISE. Its author
// may choose any code, so the code says nothing about the server.
func raised(e *pgconn.PgError) bool { return e.Routine == "exec_stmt_raise" }

// classify marks the errors after which the same work may succeed.
func classify(err error) error {
	e := serverError(err)
	switch {
	case raised(e):
		return err
	case e.Code == "55P03", e.Code == "40P01", e.Code == "40001": // lock timeout, deadlock, serialization
		return fmt.Errorf("%w: %w", dbadapter.ErrBusy, err)
	case concernsWholeDatabase(e):
		return fmt.Errorf("%w: %w", dbadapter.ErrUnavailable, err)
	}
	return err
}

func concernsWholeDatabase(e *pgconn.PgError) bool {
	switch e.Code {
	case "53000", "53100", "53200", "53300", "58030": // out of disk, memory or connections; failed I/O
		return true
	case "25006": // the database has been made read-only
		return e.Where == ""
	case "54000": // the server has stopped writes to avoid a wraparound
		return e.Routine == "GetNewTransactionId" || e.Routine == "GetNewMultiXactId"
	}
	return e.SeverityUnlocalized == "FATAL" || e.SeverityUnlocalized == "PANIC"
}

// hasClass reports whether err is already marked with one of the contract's errors.
func hasClass(err error) bool {
	return errors.Is(err, dbadapter.ErrBusy) || errors.Is(err, dbadapter.ErrUnavailable) || errors.Is(err, dbadapter.ErrSchemaChanged)
}

// blamesValue reports whether a statement failed for the values that it was
// given. Types and checks raise errors of nearly any class, so this lists the rest.
func blamesValue(err error) bool {
	e := serverError(err)
	if len(e.Code) != 5 || e.SeverityUnlocalized != "ERROR" || hasClass(err) {
		return false
	}
	if raised(e) {
		return true
	}
	switch e.Code[:2] {
	case "08", "25", "26", "28", "3B", "3D", "55", "F0":
		return e.Where != "" // it came from a function that was looking at the row
	case "40", "53", "57", "58", "72":
		return false
	case "XX":
		return e.Code == "XX000" // how some extensions report bad input
	}
	return !outdated(e) || valueNamesNothing(e)
}

// valueNamesNothing reports whether a value of a type such as regclass names an
// object that does not exist. A name in the statement itself has a position.
func valueNamesNothing(e *pgconn.PgError) bool {
	return e.Position == 0 && slices.Contains([]string{"42P01", "42704", "42883", "3F000"}, e.Code)
}

// outdated reports whether one of our own statements, rather than a function
// that it called, does not fit the schema or the rights.
func outdated(e *pgconn.PgError) bool {
	switch e.Code {
	case "42P01", "42703", "42704", "42804", "42809", "42883", "42501", "3F000", "428C9":
		return e.Where == ""
	case "0A000":
		return e.Routine == "RevalidateCachedQuery"
	}
	return strings.HasPrefix(e.Code, "42") && e.Position > 0 && e.Where == ""
}

// schemaError marks the errors of a statement on a user's table that a new
// description may avoid. DB.confirmSchemaChange finds out whether it would.
func schemaError(err error) error {
	if outdated(serverError(err)) && !hasClass(err) {
		return fmt.Errorf("%w: %w", dbadapter.ErrSchemaChanged, err)
	}
	return err
}

// callError classes the error of one statement in a batch. A queued statement
// was sent ahead of the caller's, so none of the caller's rows is to blame for it.
func callError(err error, c call, queued bool) error {
	err = classify(err)
	switch {
	case err == nil, hasClass(err):
		return err
	case c.own && outdated(serverError(err)):
		return fmt.Errorf("%w: rowcast cannot use its own tables: %w", dbadapter.ErrUnavailable, err)
	case queued && outdated(serverError(err)):
		return schemaError(err)
	case queued && blamesValue(err):
		return errors.New(err.Error())
	}
	return err
}
