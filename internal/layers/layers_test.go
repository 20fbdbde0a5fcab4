// Package layers holds one test: the design's table of who may know about whom.
package layers

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"maps"
	"os"
	"path"
	"slices"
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
	rigs    = []string{"testing", "./internal/pgtest", "./internal/samples", "./internal/memdb", "./internal/testkit"}
)

type rule struct {
	packages, never []string
	why             string
}

const oneWay = "imports run one way: engine, host, cluster, then repair, reads and export, then caching"

// groups are folders under sidecar/internal.
func groups(names ...string) (patterns []string) {
	for _, name := range names {
		patterns = append(patterns, "./sidecar/internal/"+name)
	}
	return patterns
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
	{groups("engine"), slices.Concat(machine, engines), "the engine is shared by both databases and the simulator"},
	{groups("engine/merge"), groups("engine/store", "engine/ledger", "engine/replica", "engine/wire"), "the merge rules are a pure decision"},
	{groups("engine"), groups("host", "cluster", "repair", "reads", "export", "caching", "admin"), oneWay},
	{groups("host"), groups("cluster", "repair", "reads", "export", "caching", "admin"), oneWay},
	{groups("cluster"), groups("repair", "reads", "export", "caching"), oneWay},
	{groups("repair"), groups("reads", "export", "caching"), oneWay},
	{groups("reads"), groups("repair", "export", "caching"), oneWay},
	{groups("export"), groups("repair", "reads", "caching"), oneWay},
	{
		groups("cluster", "repair", "reads", "export", "caching"),
		groups("admin/dashboard", "admin/metrics", "admin/doctor", "admin/uninstall"), "a service uses only admin/web",
	},
	{[]string{"./sidecar/internal"}, []string{"./sidecar."}, "only the top wires the services together"},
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
		{"./sidecar/internal/cluster/members", "./sidecar/internal/host/core", true},
		{"./sidecar/internal/host/core", "./sidecar/internal/cluster/members", false},
	} {
		if why := broken(c.pkg, c.imported); (why == "") != c.allowed {
			t.Errorf("%s importing %s: got %q, want allowed = %v", c.pkg, c.imported, why, c.allowed)
		}
	}
}

// readImports lists what each package imports on any platform, leaving out its tests.
func readImports(t *testing.T) map[string][]string {
	imports := map[string][]string{}
	eachSourceFile(t, func(pkg string, file *ast.File, _ *token.FileSet) {
		for _, spec := range file.Imports {
			imported := strings.Trim(spec.Path.Value, `"`)
			imports[pkg] = append(imports[pkg], strings.Replace(imported, module, "./", 1))
		}
	})
	return imports
}

// eachSourceFile visits the module's Go files, but for tests.
func eachSourceFile(t *testing.T, visit func(pkg string, file *ast.File, positions *token.FileSet)) {
	err := fs.WalkDir(os.DirFS("../.."), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && name != "." && (entry.Name()[0] == '.' || entry.Name() == "testdata") {
			return fs.SkipDir
		}
		if err != nil || path.Ext(name) != ".go" || strings.HasSuffix(name, "_test.go") {
			return err
		}
		positions := token.NewFileSet()
		file, err := parser.ParseFile(positions, path.Join("../..", name), nil, parser.SkipObjectResolution)
		if err == nil {
			visit("./"+path.Dir(name), file, positions)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
}
