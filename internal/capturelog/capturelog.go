// Package capturelog holds what the triggers that write the capture log and the
// adapters that read it must agree on. Installed triggers and logged entries
// outlive the program, so a change to any of this needs a migration.
package capturelog

// DeleteTag is added to a table's number in the log entry of a delete. It lies above
// the number's 32 bits, where the first release does not look.
const DeleteTag = 1 << 32

// SQLiteKeySlots is how many key columns fit in one entry of SQLite's changes
// table. A longer key goes on in the next entries, which name no table.
const SQLiteKeySlots = 4

// PostgresSettings returns the settings that decide how PostgreSQL prints and
// reads values, each with the value that rowcast pins it to.
func PostgresSettings() [][2]string {
	return [][2]string{
		{"TimeZone", "UTC"},
		{"DateStyle", "ISO, YMD"},
		{"IntervalStyle", "postgres"},
		{"extra_float_digits", "3"},
		{"bytea_output", "hex"},
		{"lc_monetary", "C"},
	}
}
