package e2e

import (
	"encoding/json"
	"fmt"
	"slices"
	"testing"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
	"github.com/rowcast/rowcast/sidecar/api"
)

// rowcast runs a command that needs no running node, whatever its exit code.
func rowcast(t testing.TB, args ...string) lab.Result {
	t.Helper()
	result, err := lab.Run(patient(t), program(t), nil, args...)
	return wantNoCrash(t, args, result, err)
}

// try runs a command that asks the site's sidecar, whatever its exit code.
func (s *site) try(args ...string) lab.Result {
	s.t.Helper()
	result, err := s.Run(patient(s.t), args...)
	return wantNoCrash(s.t, args, result, err)
}

func wantNoCrash(t testing.TB, args []string, result lab.Result, err error) lab.Result {
	t.Helper()
	if err != nil || crash.MatchString(result.Stderr) {
		t.Fatalf("rowcast %q: %v\n%s", args, err, result.Stderr)
	}
	return result
}

// cli is try for a command that must succeed. It returns what was printed.
func (s *site) cli(args ...string) string {
	s.t.Helper()
	result := s.try(args...)
	if result.Code != 0 {
		s.t.Fatalf("%s: rowcast %q exited with %d:\n%s%s", s.Name, args, result.Code, result.Stdout, result.Stderr)
	}
	return result.Stdout
}

// cliJSON runs a command with --json, and decodes what it prints.
func cliJSON[T any](s *site, args ...string) (answer T) {
	s.t.Helper()
	testkit.Check(s.t, json.Unmarshal([]byte(s.cli(append(args, "--json")...)), &answer))
	return answer
}

func (s *site) status() api.Status {
	s.t.Helper()
	return cliJSON[api.Status](s, "status")
}

// conflicts has the losing rows and the parked ones.
func (s *site) conflicts() api.Conflicts {
	s.t.Helper()
	return cliJSON[api.Conflicts](s, "conflicts")
}

// wantLosers demands exactly these conflicts, in any order, each known by one column of its losing
// row. A delete that lost is "deleted".
func wantLosers(t testing.TB, s *site, column string, want ...string) {
	t.Helper()
	var got []string
	for _, c := range s.conflicts().Conflicts {
		switch value, ok := c.Loser.Row.Get(column); {
		case c.Loser.Deleted:
			got = append(got, "deleted")
		case !ok:
			got = append(got, fmt.Sprintf("%s(%s)", c.Table, c.Loser.Row))
		case value.Kind == dbadapter.Text:
			got = append(got, string(value.Bytes))
		default:
			got = append(got, api.Field{Value: value}.Literal())
		}
	}
	slices.Sort(got)
	want = slices.Sorted(slices.Values(want))
	if !slices.Equal(got, want) {
		t.Fatalf("the conflict log of %s has the losers %q, want %q", s.Name, got, want)
	}
}
