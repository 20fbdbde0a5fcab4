// What this package calls in the SQLite library that go-sqlite3 links into the
// program. cgo cannot include a header from another Go module, so the calls are
// declared here. SQLite promises never to change their types or these numbers.
#pragma once
#include <stddef.h>
#include <stdint.h>

// A connection, a compiled statement and a value. Only the library looks inside them.
typedef struct sqlite3 sqlite3;
typedef struct sqlite3_stmt sqlite3_stmt;
typedef struct sqlite3_value sqlite3_value;

// The results that are told apart in C. error.go has those that Go tells apart.
enum { SQLITE_OK = 0, SQLITE_NOMEM = 7, SQLITE_RANGE = 25, SQLITE_ROW = 100, SQLITE_DONE = 101 };

// Opening a connection and setting it up.
enum { SQLITE_OPEN_READONLY = 1, SQLITE_OPEN_READWRITE = 2, SQLITE_OPEN_NOMUTEX = 1 << 15 };
enum { SQLITE_DBCONFIG_ENABLE_FKEY = 1002, SQLITE_DBCONFIG_ENABLE_TRIGGER = 1003 };
int sqlite3_open_v2(const char *path, sqlite3 **opened, int mode, const char *file_system);
int sqlite3_db_config(sqlite3 *conn, int setting, ...);
int sqlite3_busy_handler(sqlite3 *conn, int (*keep_waiting)(void *state, int tries), void *state);
int sqlite3_extended_result_codes(sqlite3 *conn, int wanted);
void sqlite3_interrupt(sqlite3 *conn);
int sqlite3_close_v2(sqlite3 *conn);

// Asking about a connection, its last failure, or the library.
int sqlite3_db_readonly(sqlite3 *conn, const char *schema);
int sqlite3_get_autocommit(sqlite3 *conn);
int sqlite3_changes(sqlite3 *conn);
int sqlite3_table_column_metadata(sqlite3 *conn, const char *schema, const char *table, const char *column,
                                  const char **type, const char **collation, int *not_null, int *in_key, int *counts_up);
int sqlite3_errcode(sqlite3 *conn);
const char *sqlite3_errmsg(sqlite3 *conn);
const char *sqlite3_errstr(int result);
int sqlite3_keyword_check(const char *word, int length);
int sqlite3_compileoption_used(const char *option);

// Compiling a statement and running it.
int sqlite3_prepare_v2(sqlite3 *conn, const char *sql, int length, sqlite3_stmt **compiled, const char **rest);
int sqlite3_stmt_readonly(sqlite3_stmt *stmt);
int sqlite3_step(sqlite3_stmt *stmt);
int sqlite3_reset(sqlite3_stmt *stmt);
int sqlite3_finalize(sqlite3_stmt *stmt);

// Giving a statement its parameters, whose places count from 1. With text or a
// blob, the caller says whether the library may borrow the bytes or must copy them.
typedef void (*rowcast_lifetime)(void *bytes);
#define ROWCAST_BORROW ((rowcast_lifetime)0)
#define ROWCAST_COPY ((rowcast_lifetime)-1)
enum { SQLITE_UTF8 = 1 };
int sqlite3_bind_parameter_count(sqlite3_stmt *stmt);
const char *sqlite3_bind_parameter_name(sqlite3_stmt *stmt, int place);
int sqlite3_bind_null(sqlite3_stmt *stmt, int place);
int sqlite3_bind_int64(sqlite3_stmt *stmt, int place, long long number);
int sqlite3_bind_double(sqlite3_stmt *stmt, int place, double number);
int sqlite3_bind_text64(sqlite3_stmt *stmt, int place, const char *text, unsigned long long length,
                        rowcast_lifetime lifetime, unsigned char encoding);
int sqlite3_bind_blob64(sqlite3_stmt *stmt, int place, const void *bytes, unsigned long long length,
                        rowcast_lifetime lifetime);
int sqlite3_clear_bindings(sqlite3_stmt *stmt);

// Reading a row of the result, whose columns count from 0.
enum { SQLITE_INTEGER = 1, SQLITE_FLOAT = 2, SQLITE_TEXT = 3, SQLITE_BLOB = 4 };
int sqlite3_column_count(sqlite3_stmt *stmt);
const char *sqlite3_column_name(sqlite3_stmt *stmt, int column);
sqlite3_value *sqlite3_column_value(sqlite3_stmt *stmt, int column);
int sqlite3_value_type(sqlite3_value *value);
long long sqlite3_value_int64(sqlite3_value *value);
double sqlite3_value_double(sqlite3_value *value);
const unsigned char *sqlite3_value_text(sqlite3_value *value);
const void *sqlite3_value_blob(sqlite3_value *value);
int sqlite3_value_bytes(sqlite3_value *value);
