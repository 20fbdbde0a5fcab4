package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
)

// eventually waits until condition returns nil, and otherwise fails with its last error.
func eventually(t testing.TB, condition func() error) {
	t.Helper()
	testkit.Check(t, lab.Await(patient(t), condition))
}

// wantRows demands that a query gives these rows now, in this order: "1|text|NULL".
func wantRows(t testing.TB, s *site, query string, want ...string) {
	t.Helper()
	testkit.Check(t, s.gives(query, want))
}

// awaitRows waits until a query gives these rows. Its table need not exist yet.
func awaitRows(t testing.TB, s *site, query string, want ...string) {
	t.Helper()
	eventually(t, func() error { return s.gives(query, want) })
}

func (s *site) gives(query string, want []string) error {
	got, err := s.db.Rows(patient(s.t), query)
	if err != nil {
		return fmt.Errorf("%s: %s: %w", s.Name, query, err)
	}
	if !slices.Equal(got, want) {
		return fmt.Errorf("%s: %s\n got %.1000s\nwant %.1000s", s.Name, query, fmt.Sprintf("%q", got), fmt.Sprintf("%q", want))
	}
	return nil
}

// wantEqual demands that a table holds the same rows on all the sites now, and returns how many.
func wantEqual(t testing.TB, table string, sites ...*site) (rows int) {
	t.Helper()
	first, err := sites[0].db.Table(patient(t), table)
	testkit.Check(t, err)
	for _, s := range sites[1:] {
		other, err := s.db.Table(patient(t), table)
		testkit.Check(t, err)
		if diff := lab.Differ(first, other); diff != "" {
			t.Fatalf("%s differs between %s and %s: %s", table, sites[0].Name, s.Name, diff)
		}
	}
	return len(first)
}

// wantAllEqual is wantEqual for every table of the first site.
func wantAllEqual(t testing.TB, sites ...*site) (rows int) {
	t.Helper()
	for _, table := range sites[0].tables() {
		rows += wantEqual(t, table, sites...)
	}
	return rows
}

// wantText demands that text has each of the parts.
func wantText(t testing.TB, text string, parts ...string) {
	t.Helper()
	testkit.Check(t, hasText(text, parts))
}

// awaitLog waits until the sidecar's log has each of the parts.
func awaitLog(t testing.TB, s *site, parts ...string) {
	t.Helper()
	eventually(t, func() error { return hasText(s.Log(), parts) })
}

func hasText(text string, parts []string) error {
	for _, part := range parts {
		if !strings.Contains(text, part) {
			return fmt.Errorf("want %q in:\n%.4000s", part, text)
		}
	}
	return nil
}

// unless turns a condition into one for eventually.
func unless(ok bool, format string, args ...any) error {
	if ok {
		return nil
	}
	return fmt.Errorf(format, args...)
}

// wantCode demands an HTTP status for a GET, and returns the body.
func wantCode(t testing.TB, s *site, route string, want int) string {
	t.Helper()
	code, body, err := s.Get(patient(t), route)
	testkit.Check(t, err)
	if code != want {
		t.Fatalf("%s answers %s with %d, want %d: %s", s.Name, route, code, want, body)
	}
	return body
}
