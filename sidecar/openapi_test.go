package sidecar

import (
	"io"
	"log/slog"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/goccy/go-yaml"

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/admin/web"
)

// openAPI is the part of docs/openapi.yaml that code can contradict.
type openAPI struct {
	Paths      map[string]map[string]operation
	Components struct{ Schemas map[string]*schema }
}

type operation struct {
	Summary    string
	Security   *[]map[string][]string `yaml:",omitempty"`
	Parameters []parameter            `yaml:",omitempty"`
	Responses  map[string]response
}

type parameter struct {
	Name, In string
	Required bool
	Schema   *schema `yaml:",flow"`
}

type response struct {
	Ref         string           `yaml:"$ref,omitempty"`
	Description string           `yaml:",omitempty"`
	Content     map[string]media `yaml:",omitempty,flow"`
}

type media struct{ Schema *schema }

type schema struct {
	Ref        string             `yaml:"$ref,omitempty"`
	Type       string             `yaml:",omitempty"`
	Format     string             `yaml:",omitempty"`
	Items      *schema            `yaml:",omitempty,flow"`
	Values     *schema            `yaml:"additionalProperties,omitempty,flow"`
	Required   []string           `yaml:",omitempty,flow"`
	Properties map[string]*schema `yaml:",omitempty"`
}

func toYAML[T any](value T) string {
	text, _ := yaml.Marshal(value)
	return string(text)
}

// schemas are those of named Go types.
type schemas map[string]*schema

// of is the schema of what encoding/json makes of a type.
func (named schemas) of(t reflect.Type) *schema {
	ref := &schema{Ref: "#/components/schemas/" + t.Name()}
	switch kind := t.Kind(); {
	case t == reflect.TypeFor[time.Time]():
		return &schema{Type: "string", Format: "date-time"}
	case t == reflect.TypeFor[api.Row]():
		named[t.Name()] = &schema{Type: "object", Values: &schema{}}
		return ref
	case kind == reflect.Pointer:
		return named.of(t.Elem())
	case kind == reflect.Slice, kind == reflect.Array:
		return &schema{Type: "array", Items: named.of(t.Elem())}
	case kind == reflect.Map:
		return &schema{Type: "object", Values: named.of(t.Elem())}
	case kind == reflect.Struct && t.Name() == "":
		return named.object(t)
	case kind == reflect.Struct:
		if named[t.Name()] == nil {
			named[t.Name()] = ref // a type may hold itself
			named[t.Name()] = named.object(t)
		}
		return ref
	case kind == reflect.String:
		return &schema{Type: "string"}
	case kind == reflect.Bool:
		return &schema{Type: "boolean"}
	case kind == reflect.Float32, kind == reflect.Float64:
		return &schema{Type: "number"}
	}
	return &schema{Type: "integer"}
}

func (named schemas) object(t reflect.Type) *schema {
	object := &schema{Type: "object", Properties: map[string]*schema{}}
	for _, field := range reflect.VisibleFields(t) {
		name, options, _ := strings.Cut(field.Tag.Get("json"), ",")
		if name == "-" || !field.IsExported() || field.Anonymous && name == "" {
			continue
		} else if name == "" {
			name = field.Name
		}
		object.Properties[name] = named.of(field.Type)
		if !strings.Contains(options, "omit") {
			object.Required = append(object.Required, name)
		}
	}
	slices.Sort(object.Required)
	return object
}

var wildcard = regexp.MustCompile(`\{(\w+)(?:\.\.\.)?\}`)

// operationOf is the least that the description says of a route.
func operationOf(path string, answer reflect.Type, named schemas) operation {
	success := response{Description: "WHAT THE ANSWER IS"}
	if answer != nil {
		success.Content = map[string]media{"application/json": {named.of(answer)}}
	}
	op := operation{Summary: "WHAT IT DOES", Responses: map[string]response{"200": success, "default": {Ref: "#/components/responses/Refusal"}}}
	for _, match := range wildcard.FindAllStringSubmatch(path, -1) {
		op.Parameters = append(op.Parameters, parameter{Name: match[1], In: "path", Required: true, Schema: &schema{Type: "string"}})
	}
	return op
}

// servedOpenAPI starts a node, and returns its routes and the description that it serves.
func servedOpenAPI(t *testing.T) (routes map[string]reflect.Type, doc openAPI) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	db := filepath.Join(t.TempDir(), "empty.db")
	must(os.WriteFile(db, nil, 0o600))
	n, err := Start(t.Context(), Options{Config: config.Config{DB: db, Listen: "127.0.0.1:0", HTTP: "127.0.0.1:0"}, Logger: slog.New(slog.DiscardHandler)})
	must(err)
	defer n.Close()
	answer, err := http.Get("http://" + n.HTTPAddress() + "/openapi.yaml")
	must(err)
	defer answer.Body.Close()
	text, err := io.ReadAll(answer.Body)
	must(err)
	must(yaml.Unmarshal(text, &doc))
	return n.web.Routes(), doc
}

func TestOpenAPI_MatchesTheRoutesAndTheirTypes(t *testing.T) {
	routes, doc := servedOpenAPI(t)
	named := schemas{}
	named.of(reflect.TypeFor[api.Error]())
	for _, pattern := range slices.Sorted(maps.Keys(routes)) {
		method, path, _ := strings.Cut(pattern, " ")
		method, path = strings.ToLower(method), wildcard.ReplaceAllString(strings.TrimSuffix(path, "{$}"), "{$1}")
		want := operationOf(path, routes[pattern], named)
		got, described := doc.Paths[path][method]
		delete(doc.Paths[path], method)
		if !described || !covers(got, want) {
			t.Errorf("docs/openapi.yaml lacks or misdescribes %s. Under paths, write this, with its query parameters and your words for the capitals:\n%s",
				pattern, toYAML(map[string]map[string]operation{path: {method: want}}))
		}
		if open := got.Security != nil && len(*got.Security) == 0; open != web.Open(path) {
			t.Errorf("in docs/openapi.yaml, %s must have `security: []` if, and only if, it needs no token", pattern)
		}
	}
	for path, left := range doc.Paths {
		for method := range left {
			t.Errorf("no route is %s %s; take it out of docs/openapi.yaml", method, path)
		}
	}
	wantSchemas(t, doc.Components.Schemas, named)
}

func covers(got, want operation) bool {
	inPath := slices.DeleteFunc(slices.Clone(got.Parameters), func(p parameter) bool { return p.In != "path" })
	success, content := got.Responses["200"], want.Responses["200"].Content
	return got.Summary != "" && got.Summary != want.Summary && got.Responses["default"].Ref == want.Responses["default"].Ref &&
		slices.EqualFunc(inPath, want.Parameters, func(a, b parameter) bool { return a.Name == b.Name && a.Required }) &&
		len(success.Content) > 0 && (content == nil || toYAML(success.Content) == toYAML(content))
}

func wantSchemas(t *testing.T, described, named schemas) {
	for _, name := range slices.Sorted(maps.Keys(named)) {
		got, want := described[name], named[name]
		delete(described, name)
		if got == nil {
			t.Errorf("docs/openapi.yaml lacks the type %s. Under components.schemas, add:\n%s", name, toYAML(schemas{name: want}))
			continue
		}
		for field, property := range want.Properties {
			if toYAML(got.Properties[field]) != toYAML(property) {
				t.Errorf("in docs/openapi.yaml, under components.schemas.%s.properties, write:\n%s", name, toYAML(schemas{field: property}))
			}
		}
		for field := range got.Properties {
			if want.Properties[field] == nil {
				t.Errorf("the type %s has no field %s; take it out of docs/openapi.yaml", name, field)
			}
		}
		slices.Sort(got.Required)
		if got.Type != want.Type || !slices.Equal(got.Required, want.Required) {
			t.Errorf("in docs/openapi.yaml, under components.schemas.%s, write:\ntype: %s\nrequired: [%s]", name, want.Type, strings.Join(want.Required, ", "))
		}
	}
	for name := range described {
		t.Errorf("no answer holds a %s; take it out of components.schemas in docs/openapi.yaml", name)
	}
}
