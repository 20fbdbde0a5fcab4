// Package layers holds one test: the design's table of who may know about whom.
package layers

import (
	"go/parser"
	"go/token"
	"io/fs"
	"maps"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"testing"
)

const module = "github.com/rowcast/rowcast/"

// A pattern is an import path, and covers what lies below it. The module's own packages start with "./".
var (
	drivers = []string{"database/sql", "github.com/jackc", "github.com/mattn/go-sqlite3", "github.com/golang-migrate"}
	engines = []string{"./dbadapter/sqlite", "./dbadapter/postgres"}
	dialect = slices.Concat(drivers, engines, []string{"./triggers", "./migrations"})
	sockets = []string{"net.", "net/http", "crypto/tls", "github.com/coder/websocket", "./scsp/transport"}
	network = slices.Concat(sockets, []string{"./scsp"})
	machine = slices.Concat(sockets, []string{"os", "syscall", "golang.org/x/sys"})
	rigs    = []string{"testing", "./internal/pgtest", "./internal/samples", "./internal/memdb"}
)

type rule struct {
	packages, never []string
	why             string
}

var rules = []rule{
	{[]string{"./scsp"}, slices.Concat(dialect, []string{"./dbadapter", "./sidecar"}), "SCSP knows nothing of SQL or tables"},
	{[]string{"./scsp.", "./scsp/internal/packet"}, append([]string{"sync"}, machine...), "the SCSP engine has no socket, file or goroutine"},
	{[]string{"./triggers"}, slices.Concat(network, drivers, engines, []string{"./sidecar"}), "triggers only writes SQL"},
	{[]string{"./migrations"}, []string{"./"}, "migrations knows nothing of the rest"},
	{[]string{"./dbadapter"}, append([]string{"./sidecar"}, network...), "an adapter knows neither the network nor who wins"},
	{[]string{"./dbadapter."}, dialect, "the contract belongs to no engine"},
	{[]string{"./sidecar"}, slices.Concat(drivers, []string{"./triggers", "./migrations"}), "a node knows no SQL dialect"},
	{[]string{"./sidecar"}, []string{"./scsp/internal"}, "a node knows no packet bytes"},
	{
		[]string{"./sidecar/internal/engine/version", "./sidecar/internal/engine/cut", "./sidecar/internal/engine/store", "./sidecar/internal/engine/replica", "./sidecar/internal/engine/wire"},
		slices.Concat(machine, engines), "the merge rules are shared by both engines and the simulator",
	},
	{[]string{"./cmd"}, slices.Concat(drivers, []string{"./triggers", "./migrations", "./scsp"}), "a command is flags in, text out"},
	{[]string{"./cmd", "./sidecar.", "./internal/lab", "./internal/demo"}, rigs, "test rigs stay out of the program"},
	{[]string{"./internal/lab"}, []string{"./dbadapter", "./scsp", "./sidecar.", "./triggers"}, "the lab judges rowcast without rowcast's code"},
}

// matches reports whether a pattern covers a path. One that ends in "." covers nothing below it.
func matches(patterns []string, name string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		if exact, ok := strings.CutSuffix(pattern, "."); ok {
			return name == exact
		}
		return name == pattern || strings.HasPrefix(name, strings.TrimSuffix(pattern, "/")+"/")
	})
}

func broken(pkg, imported string) (why string) {
	for _, r := range rules {
		if matches(r.packages, pkg) && matches(r.never, imported) {
			return r.why
		}
	}
	return ""
}

func TestImportsFollowTheDesign(t *testing.T) {
	imports := readImports(t)
	for pkg, all := range imports {
		for _, imported := range all {
			if why := broken(pkg, imported); why != "" {
				t.Errorf("%s imports %s, but %s", pkg, imported, why)
			}
		}
	}
	for _, r := range rules {
		if !slices.ContainsFunc(slices.Collect(maps.Keys(imports)), func(pkg string) bool { return matches(r.packages, pkg) }) {
			t.Errorf("the rule %q covers no package", r.why)
		}
	}
}

func TestRulesCanBeBroken(t *testing.T) {
	for _, c := range []struct {
		pkg, imported string
		allowed       bool
	}{
		{"./scsp", "net", false},
		{"./scsp/transport", "net", true},
		{"./scsp/transport", "./dbadapter", false},
		{"./migrations", "./triggers", false},
		{"./dbadapter/sqlite", "net/url", true},
		{"./dbadapter/sqlite", "./sidecar/config", false},
		{"./sidecar/internal/engine/store", "github.com/jackc/pgx/v5", false},
	} {
		if why := broken(c.pkg, c.imported); (why == "") != c.allowed {
			t.Errorf("%s importing %s: got %q, want allowed = %v", c.pkg, c.imported, why, c.allowed)
		}
	}
}

// readImports lists what each package imports on any platform, leaving out its tests.
func readImports(t *testing.T) map[string][]string {
	imports := map[string][]string{}
	root := os.DirFS("../..")
	err := fs.WalkDir(root, ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && name != "." && (entry.Name()[0] == '.' || entry.Name() == "testdata") {
			return fs.SkipDir
		}
		if err != nil || path.Ext(name) != ".go" || strings.HasSuffix(name, "_test.go") {
			return err
		}
		file, err := parser.ParseFile(token.NewFileSet(), path.Join("../..", name), nil, parser.ImportsOnly)
		if err != nil {
			return err
		}
		pkg := "./" + path.Dir(name)
		for _, spec := range file.Imports {
			imported, err := strconv.Unquote(spec.Path.Value)
			if err != nil {
				return err
			}
			imports[pkg] = append(imports[pkg], strings.Replace(imported, module, "./", 1))
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return imports
}
