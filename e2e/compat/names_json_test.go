package compat

import (
	"go/ast"
	"path/filepath"
	"testing"
)

// printedFields lists what commands print with --json, some of which no route answers with: the
// types of package api, and the report of rowcast bench.
func printedFields(t *testing.T, b build) (names []string) {
	add := func(types sourceTypes, root string) {
		for _, f := range types.fields(root, "json") {
			names = append(names, root+": "+f.path)
			if !f.optional {
				names = append(names, root+": "+f.path+" is never left out")
			}
		}
	}
	api := readTypes(t, filepath.Join(b.tree, "sidecar", "api"))
	for name := range api {
		if ast.IsExported(name) {
			add(api, name)
		}
	}
	add(readTypes(t, filepath.Join(b.tree, "internal", "bench")), "Report")
	return names
}
