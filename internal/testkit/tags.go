package testkit

import (
	"os"
	"testing"
)

// Tags are the build tags that give go-sqlite3 FTS5 and the math functions. A test
// that builds the program passes them, so that it tests what is released.
const Tags = "sqlite_fts5,sqlite_math_functions"

// NeedTags skips a test that uses FTS5 or a math function in its own process, if it
// was built without Tags. The Makefile sets ROWCAST_NEED_TAGS, which makes the test
// fail instead, so that a target which loses the tags cannot quietly test less.
func NeedTags(t testing.TB) {
	t.Helper()
	if builtWithTags {
		return
	}
	if os.Getenv("ROWCAST_NEED_TAGS") != "" {
		t.Fatalf("ROWCAST_NEED_TAGS is set, but the test was built without -tags %s", Tags)
	}
	t.Skipf("this test needs -tags %s, which make test sets", Tags)
}
