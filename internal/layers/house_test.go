package layers

import (
	"go/ast"
	"go/token"
	"slices"
	"testing"
)

// storeParts has the parts of the store that change rows or versions, each with the
// packages that may use it. The engine and the simulators may use them all.
var storeParts = map[string][]string{
	"Repairs":     groups("repair/audit"),
	"Caches":      groups("caching/tablecache"),
	"Purges":      groups("repair/purge"),
	"InitialCopy": groups("repair/purge", "reads/handles"),
	"Transfers":   groups("export"),
	"Deliveries":  groups("host/core", "admin/uninstall"),
}

func TestAServiceUsesOnlyItsPartOfTheStore(t *testing.T) {
	used := map[string]bool{}
	eachSourceFile(t, func(pkg string, file *ast.File, positions *token.FileSet) {
		if !matches([]string{"./sidecar"}, pkg) || matches(groups("engine", "simtest"), pkg) {
			return
		}
		ast.Inspect(file, func(node ast.Node) bool {
			call, isCall := node.(*ast.CallExpr)
			if !isCall || len(call.Args) > 0 {
				return true
			}
			if method, ok := call.Fun.(*ast.SelectorExpr); ok && storeParts[method.Sel.Name] != nil {
				used[method.Sel.Name] = true
				if !matches(storeParts[method.Sel.Name], pkg) {
					t.Errorf("%s: %s is for %v only", positions.Position(call.Pos()), method.Sel.Name, storeParts[method.Sel.Name])
				}
			}
			return true
		})
	})
	for part := range storeParts {
		if !used[part] {
			t.Errorf("no service uses the part %s, so its rule checks nothing", part)
		}
	}
}

// A reader looks for a condition in the header of an if or a switch, and misses a change made there.
func TestNoHeaderHidesAnAssignment(t *testing.T) {
	eachSourceFile(t, func(_ string, file *ast.File, positions *token.FileSet) {
		ast.Inspect(file, func(node ast.Node) bool {
			var first ast.Stmt
			switch node := node.(type) {
			case *ast.IfStmt:
				first = node.Init
			case *ast.SwitchStmt:
				first = node.Init
			}
			if first != nil && changesSomethingOutside(first) {
				t.Errorf("%s: move this statement to a line of its own", positions.Position(first.Pos()))
			}
			return true
		})
	})
}

// changesSomethingOutside allows for a declaration, and for Go's usual err = f().
func changesSomethingOutside(statement ast.Stmt) bool {
	assignment, ok := statement.(*ast.AssignStmt)
	if !ok {
		return true
	}
	return assignment.Tok != token.DEFINE && slices.ContainsFunc(assignment.Lhs, func(target ast.Expr) bool {
		name, ok := target.(*ast.Ident)
		return !ok || name.Name != "err" && name.Name != "_"
	})
}
