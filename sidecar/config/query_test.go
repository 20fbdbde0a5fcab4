package config

import (
	"strings"
	"testing"
)

func TestBadQueriesAreRefused(t *testing.T) {
	for blamed, q := range map[string]Query{
		"queries.q: give it sql":  {SQL: "/* select */ DELETE FROM t"},
		`queries.q.params: "a" n`: {SQL: "SELECT $1, $2", Params: []string{"a", "a real"}},
		"queries.q.params: ":      {SQL: "SELECT $1", Params: []string{"a money"}},
		"queries.q.cache":         {SQL: "-- why\nSELECT 1", Cache: "yes"},
		"queries.q.max_bytes: gi": {SQL: "SELECT 1", MaxBytes: 1 << 30},
	} {
		if err := (Config{Queries: map[string]Query{"q": q}}).checkQueries(); err == nil || !strings.HasPrefix(err.Error(), blamed) {
			t.Errorf("%+v: got %v, want %s", q, err, blamed)
		}
	}
}
