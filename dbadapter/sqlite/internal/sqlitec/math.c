// SQLite's mathematical functions, which a schema may use in a CHECK, an index
// or a generated column, and which go-sqlite3 leaves out without a build tag.
// A result must equal SQLite's to the bit, since an index may hold it.
#include "batch.h"

#include <math.h>

typedef struct {
  const char *name;
  int arguments;
  sqlite3_function call;
  double (*of_one)(double);
  double (*of_two)(double, double);
} function;

static int is_number(sqlite3_value *v) {
  int type = sqlite3_value_numeric_type(v);
  return type == SQLITE_INTEGER || type == SQLITE_FLOAT;
}

// SQLite turns a result of NaN into NULL.
static void real(sqlite3_context *c, int n, sqlite3_value **v) {
  const function *f = sqlite3_user_data(c);
  if (!is_number(v[0]) || !is_number(v[n - 1])) return;
  double x = sqlite3_value_double(v[0]);
  sqlite3_result_double(c, n == 1 ? f->of_one(x) : f->of_two(x, sqlite3_value_double(v[1])));
}

static void whole(sqlite3_context *c, int n, sqlite3_value **v) {
  if (sqlite3_value_numeric_type(v[0]) == SQLITE_INTEGER) {
    sqlite3_result_int64(c, sqlite3_value_int64(v[0]));
  } else {
    real(c, n, v);
  }
}

static void pi(sqlite3_context *c, int n, sqlite3_value **v) { sqlite3_result_double(c, M_PI); }

static double radians(double x) { return x * (M_PI / 180.0); }
static double degrees(double x) { return x * (180.0 / M_PI); }
static double log_e(double x) { return x > 0 ? log(x) : NAN; }
static double log_2(double x) { return x > 0 ? log2(x) : NAN; }
static double log_10(double x) { return x > 0 ? log10(x) : NAN; }
static double log_base(double base, double x) { return base > 1 ? log_e(x) / log(base) : NAN; }

static const function functions[] = {
    {"ceil", 1, whole, ceil},      {"ceiling", 1, whole, ceil},   {"floor", 1, whole, floor},
    {"trunc", 1, whole, trunc},    {"ln", 1, real, log_e},        {"log", 1, real, log_10},
    {"log10", 1, real, log_10},    {"log2", 1, real, log_2},      {"log", 2, real, 0, log_base},
    {"exp", 1, real, exp},         {"pow", 2, real, 0, pow},      {"power", 2, real, 0, pow},
    {"mod", 2, real, 0, fmod},     {"sqrt", 1, real, sqrt},       {"pi", 0, pi},
    {"sin", 1, real, sin},         {"cos", 1, real, cos},         {"tan", 1, real, tan},
    {"asin", 1, real, asin},       {"acos", 1, real, acos},       {"atan", 1, real, atan},
    {"sinh", 1, real, sinh},       {"cosh", 1, real, cosh},       {"tanh", 1, real, tanh},
    {"asinh", 1, real, asinh},     {"acosh", 1, real, acosh},     {"atanh", 1, real, atanh},
    {"radians", 1, real, radians}, {"degrees", 1, real, degrees}, {"atan2", 2, real, 0, atan2},
};

int rowcast_add_math(sqlite3 *db) {
  if (sqlite3_compileoption_used("ENABLE_MATH_FUNCTIONS")) return SQLITE_OK;
  int rc = SQLITE_OK;
  for (size_t i = 0; rc == SQLITE_OK && i < sizeof functions / sizeof *functions; i++) {
    const function *f = &functions[i];
    rc = sqlite3_create_function(db, f->name, f->arguments, SQLITE_UTF8 | SQLITE_DETERMINISTIC | SQLITE_INNOCUOUS,
                                 (void *)f, f->call, 0, 0);
  }
  return rc;
}
