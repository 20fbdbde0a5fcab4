#include "batch.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { KIND_NULL, KIND_INT, KIND_FLOAT, KIND_TEXT, KIND_BLOB }; // dbadapter.Kind
enum { HANDOVER_BYTES = 64 << 10, VALUE_HEAD_MAX = 11, NAP_US = 200 };

typedef struct {
  const uint8_t *at, *end;
} input;

static int take_uvarint(input *in, uint64_t *n) {
  *n = 0;
  for (int shift = 0; shift < 64 && in->at < in->end; shift += 7) {
    uint8_t byte = *in->at++;
    *n |= (uint64_t)(byte & 0x7f) << shift;
    if (byte < 0x80) return 1;
  }
  return 0;
}

static int bind_value(sqlite3_stmt *stmt, int i, input *in, rowcast_lifetime lifetime) {
  if (in->at == in->end) return SQLITE_RANGE;
  uint64_t n = 0;
  int kind = *in->at++;
  switch (kind) {
  case KIND_NULL:
    return sqlite3_bind_null(stmt, i);
  case KIND_INT:
    if (!take_uvarint(in, &n)) break;
    return sqlite3_bind_int64(stmt, i, (long long)((n >> 1) ^ -(n & 1)));
  case KIND_FLOAT: {
    if (in->end - in->at < 8) break;
    for (int k = 0; k < 8; k++) n = n << 8 | *in->at++;
    double f;
    memcpy(&f, &n, 8);
    return sqlite3_bind_double(stmt, i, f);
  }
  case KIND_TEXT:
  case KIND_BLOB: {
    if (!take_uvarint(in, &n) || n > (uint64_t)(in->end - in->at)) break;
    const char *bytes = (const char *)in->at;
    in->at += n;
    return kind == KIND_TEXT ? sqlite3_bind_text64(stmt, i, bytes, n, lifetime, SQLITE_UTF8)
                             : sqlite3_bind_blob64(stmt, i, bytes, n, lifetime);
  }
  }
  return SQLITE_RANGE;
}

static int reserve(rowcast_batch *b, size_t more) {
  if (b->out_cap - b->out_len >= more) return 1;
  size_t cap = b->out_len + more + 2 * HANDOVER_BYTES;
  uint8_t *out = realloc(b->out, cap);
  if (!out) return 0;
  b->out = out;
  b->out_cap = cap;
  return 1;
}

static void put_byte(rowcast_batch *b, uint8_t byte) { b->out[b->out_len++] = byte; }

static void put_uvarint(rowcast_batch *b, uint64_t n) {
  for (; n >= 0x80; n >>= 7) put_byte(b, n | 0x80);
  put_byte(b, n);
}

static int put_value(rowcast_batch *b, sqlite3_value *v) {
  if (!reserve(b, VALUE_HEAD_MAX)) return 0;
  int type = sqlite3_value_type(v);
  switch (type) {
  case SQLITE_INTEGER: {
    int64_t n = sqlite3_value_int64(v);
    put_byte(b, KIND_INT);
    put_uvarint(b, (uint64_t)n << 1 ^ (uint64_t)(n >> 63));
    return 1;
  }
  case SQLITE_FLOAT: {
    double f = sqlite3_value_double(v);
    uint64_t bits;
    memcpy(&bits, &f, 8);
    put_byte(b, KIND_FLOAT);
    for (int shift = 56; shift >= 0; shift -= 8) put_byte(b, bits >> shift);
    return 1;
  }
  case SQLITE_TEXT:
  case SQLITE_BLOB: {
    const void *bytes = type == SQLITE_TEXT ? sqlite3_value_text(v) : sqlite3_value_blob(v);
    size_t n = sqlite3_value_bytes(v);
    if ((n && !bytes) || !reserve(b, VALUE_HEAD_MAX + n)) return 0;
    put_byte(b, type == SQLITE_TEXT ? KIND_TEXT : KIND_BLOB);
    put_uvarint(b, n);
    if (n) memcpy(b->out + b->out_len, bytes, n);
    b->out_len += n;
    return 1;
  }
  }
  put_byte(b, KIND_NULL);
  return 1;
}

static int put_row(rowcast_batch *b) {
  uint32_t header[2] = {b->run, 0};
  if (!reserve(b, sizeof header)) return 0;
  size_t start = b->out_len;
  b->out_len += sizeof header;
  for (int i = 0, n = sqlite3_column_count(b->stmt); i < n; i++) {
    if (!put_value(b, sqlite3_column_value(b->stmt, i))) {
      b->out_len = start;
      return 0;
    }
  }
  header[1] = b->out_len - start - sizeof header;
  memcpy(b->out + start, header, sizeof header);
  return 1;
}

static int advance(rowcast_batch *b, const uint8_t *start, size_t len) {
  // Only a statement with results can outlast this call, and so needs copies.
  rowcast_lifetime lifetime = sqlite3_column_count(b->stmt) ? ROWCAST_COPY : ROWCAST_BORROW;
  int parameters = sqlite3_bind_parameter_count(b->stmt);
  input in = {start + b->taken, start + len};
  while (b->run < b->runs) {
    for (int i = 1; !b->stepping && i <= parameters; i++) {
      int rc = bind_value(b->stmt, i, &in, lifetime);
      if (rc != SQLITE_OK) return rc;
    }
    b->taken = in.at - start;
    b->stepping = 1;
    int rc = sqlite3_step(b->stmt);
    if (rc == SQLITE_ROW) {
      if (!put_row(b)) return SQLITE_NOMEM;
      if (b->out_len >= HANDOVER_BYTES) return SQLITE_ROW;
      continue;
    }
    if (rc != SQLITE_DONE) return rc;
    sqlite3_reset(b->stmt);
    b->stepping = 0;
    b->run++;
  }
  return SQLITE_DONE;
}

int rowcast_advance(rowcast_batch *b, const uint8_t *in, size_t in_len) {
  b->out_len = 0;
  int rc = advance(b, in, in_len);
  if (rc != SQLITE_ROW) {
    if (b->stepping) sqlite3_reset(b->stmt);
    sqlite3_clear_bindings(b->stmt);
  }
  return rc;
}

// Short naps find the gap between two of the application's transactions, which
// SQLite's own ever longer ones would miss.
static int nap(void *patience_us, int naps) {
  if ((intptr_t)naps * NAP_US >= (intptr_t)patience_us) return 0;
  usleep(NAP_US);
  return 1;
}

int rowcast_configure(sqlite3 *db, intptr_t patience_us) {
  sqlite3_extended_result_codes(db, 1);
  int rc = sqlite3_busy_handler(db, nap, (void *)patience_us);
  if (rc == SQLITE_OK) rc = sqlite3_db_config(db, SQLITE_DBCONFIG_ENABLE_TRIGGER, 0, (int *)0);
  if (rc == SQLITE_OK) rc = sqlite3_db_config(db, SQLITE_DBCONFIG_ENABLE_FKEY, 0, (int *)0);
  return rc;
}
