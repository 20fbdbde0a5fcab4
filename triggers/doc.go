// Package triggers writes the SQL that makes a database log which rows its
// application writes. Each function is pure: a table's description goes in, and
// statements come out.
//
// A trigger logs only the table's number, the key and the time. It names no
// other column, so that the application's ALTER TABLE keeps working.
package triggers
