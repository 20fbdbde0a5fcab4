package compat

import (
	"go/ast"
	"go/parser"
	"go/token"
	"maps"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/rowcast/rowcast/internal/testkit"
)

// In the path of a field, these stand for an item of a list and for a key of a map.
const (
	anyItem = "[]"
	anyKey  = "*"
)

// sourceTypes are the types that one package declares, by name. They are read from source because
// a program cannot import two versions of one package.
type sourceTypes map[string]ast.Expr

// A field is one that has a name in JSON or YAML.
type field struct {
	path     string // such as "tables.*.merge"
	optional bool   // it is left out when it is empty
}

func readTypes(t *testing.T, dir string) sourceTypes {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(dir, "*.go"))
	testkit.Check(t, err)
	types := sourceTypes{}
	for _, path := range paths {
		if strings.HasSuffix(path, "_test.go") {
			continue
		}
		file, err := parser.ParseFile(token.NewFileSet(), path, nil, 0)
		testkit.Check(t, err)
		maps.Copy(types, declaredTypes(file))
	}
	if len(types) == 0 {
		t.Fatalf("%s declares no types; if the package has moved, name its new place in this test", dir)
	}
	return types
}

func declaredTypes(file *ast.File) sourceTypes {
	types := sourceTypes{}
	for _, declaration := range file.Decls {
		general, ok := declaration.(*ast.GenDecl)
		if !ok || general.Tok != token.TYPE {
			continue
		}
		for _, spec := range general.Specs {
			declared := spec.(*ast.TypeSpec)
			types[declared.Name.Name] = declared.Type
		}
	}
	return types
}

// fields lists the fields of a type, at every depth, that have a tag such as "json".
func (types sourceTypes) fields(root, tag string) []field {
	return types.walk(ast.NewIdent(root), tag, "", nil)
}

// walk is given the named types that it is inside, since a type may hold itself.
func (types sourceTypes) walk(typ ast.Expr, tag, prefix string, inside []string) (found []field) {
	switch typ := typ.(type) {
	case *ast.Ident:
		if !slices.Contains(inside, typ.Name) {
			return types.walk(types[typ.Name], tag, prefix, append(slices.Clip(inside), typ.Name))
		}
	case *ast.StarExpr:
		return types.walk(typ.X, tag, prefix, inside)
	case *ast.ArrayType:
		return types.walk(typ.Elt, tag, prefix+anyItem+".", inside)
	case *ast.MapType:
		return types.walk(typ.Value, tag, prefix+anyKey+".", inside)
	case *ast.StructType:
		for _, f := range typ.Fields.List {
			name, options := tagOf(f, tag)
			if name == "" && len(f.Names) == 0 {
				found = append(found, types.walk(f.Type, tag, prefix, inside)...)
			} else if name != "" && name != "-" {
				found = append(found, field{path: prefix + name, optional: strings.Contains(options, "omit")})
				found = append(found, types.walk(f.Type, tag, prefix+name+".", inside)...)
			}
		}
	}
	return found
}

func tagOf(f *ast.Field, tag string) (name, options string) {
	if f.Tag == nil {
		return "", ""
	}
	name, options, _ = strings.Cut(reflect.StructTag(strings.Trim(f.Tag.Value, "`")).Get(tag), ",")
	return name, options
}
