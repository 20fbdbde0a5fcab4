// The part of SQLite's C interface that this package uses. go-sqlite3 compiles
// the library but cannot lend its header; SQLite keeps all of this stable.
#pragma once
#include <stddef.h>
#include <stdint.h>

typedef struct sqlite3 sqlite3;
typedef struct sqlite3_stmt sqlite3_stmt;
typedef struct sqlite3_context sqlite3_context;
typedef struct sqlite3_value sqlite3_value;
typedef void (*sqlite3_destructor)(void *);
typedef void (*sqlite3_function)(sqlite3_context *, int, sqlite3_value **);

enum { SQLITE_OK = 0, SQLITE_NOMEM = 7, SQLITE_RANGE = 25, SQLITE_ROW = 100, SQLITE_DONE = 101 };
enum { SQLITE_INTEGER = 1, SQLITE_FLOAT = 2, SQLITE_TEXT = 3, SQLITE_BLOB = 4 };
enum { SQLITE_OPEN_READONLY = 1, SQLITE_OPEN_READWRITE = 2, SQLITE_OPEN_NOMUTEX = 0x8000 };
enum { SQLITE_UTF8 = 1, SQLITE_DETERMINISTIC = 0x800, SQLITE_INNOCUOUS = 0x200000 };
enum { SQLITE_DBCONFIG_ENABLE_FKEY = 1002, SQLITE_DBCONFIG_ENABLE_TRIGGER = 1003 };
#define SQLITE_STATIC ((sqlite3_destructor)0)
#define SQLITE_TRANSIENT ((sqlite3_destructor)-1)

int sqlite3_open_v2(const char *, sqlite3 **, int, const char *);
int sqlite3_close_v2(sqlite3 *);
int sqlite3_db_config(sqlite3 *, int, ...);
int sqlite3_db_readonly(sqlite3 *, const char *);
int sqlite3_busy_handler(sqlite3 *, int (*)(void *, int), void *);
int sqlite3_extended_result_codes(sqlite3 *, int);
int sqlite3_errcode(sqlite3 *);
const char *sqlite3_errmsg(sqlite3 *);
const char *sqlite3_errstr(int);
int sqlite3_get_autocommit(sqlite3 *);
int sqlite3_changes(sqlite3 *);
int sqlite3_keyword_check(const char *, int);
int sqlite3_compileoption_used(const char *);
int sqlite3_table_column_metadata(sqlite3 *, const char *, const char *, const char *,
                                  const char **, const char **, int *, int *, int *);

int sqlite3_prepare_v2(sqlite3 *, const char *, int, sqlite3_stmt **, const char **);
int sqlite3_step(sqlite3_stmt *);
int sqlite3_reset(sqlite3_stmt *);
int sqlite3_finalize(sqlite3_stmt *);
int sqlite3_clear_bindings(sqlite3_stmt *);
int sqlite3_bind_parameter_count(sqlite3_stmt *);
int sqlite3_bind_null(sqlite3_stmt *, int);
int sqlite3_bind_int64(sqlite3_stmt *, int, long long);
int sqlite3_bind_double(sqlite3_stmt *, int, double);
int sqlite3_bind_text64(sqlite3_stmt *, int, const char *, unsigned long long, sqlite3_destructor, unsigned char);
int sqlite3_bind_blob64(sqlite3_stmt *, int, const void *, unsigned long long, sqlite3_destructor);
int sqlite3_column_count(sqlite3_stmt *);
sqlite3_value *sqlite3_column_value(sqlite3_stmt *, int);

int sqlite3_value_type(sqlite3_value *);
int sqlite3_value_numeric_type(sqlite3_value *);
long long sqlite3_value_int64(sqlite3_value *);
double sqlite3_value_double(sqlite3_value *);
const unsigned char *sqlite3_value_text(sqlite3_value *);
const void *sqlite3_value_blob(sqlite3_value *);
int sqlite3_value_bytes(sqlite3_value *);

int sqlite3_create_function(sqlite3 *, const char *, int, int, void *, sqlite3_function, sqlite3_function,
                            void (*)(sqlite3_context *));
void *sqlite3_user_data(sqlite3_context *);
void sqlite3_result_int64(sqlite3_context *, long long);
void sqlite3_result_double(sqlite3_context *, double);
