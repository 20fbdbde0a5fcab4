#pragma once
#include "library.h"

// A batch runs one statement many times, each run taking its parameters from a
// string of values that are encoded as in a dbadapter.Row.
typedef struct {
  sqlite3_stmt *stmt;
  int runs;     // how many to make
  int run;      // how many are complete
  int stepping; // whether the next one has begun
  size_t taken; // bytes of input bound so far

  // Result rows, each after a header of two native uint32: its run and its length.
  uint8_t *out;
  size_t out_len, out_cap;
} rowcast_batch;

// Works on a batch until it is done (SQLITE_DONE), has output to hand over
// (SQLITE_ROW) or fails. It keeps no pointer into in.
int rowcast_advance(rowcast_batch *b, const uint8_t *in, size_t in_len);

// Sets a connection up to wait about patience_us for a lock, and to run neither
// the schema's triggers nor its foreign keys. TEMP triggers still fire.
int rowcast_configure(sqlite3 *db, intptr_t patience_us);
