package compat

import (
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/goccy/go-yaml"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
)

// openAPI is the description that a node serves. A test in package sidecar holds it to the node's
// routes and to the types of their answers.
type openAPI struct {
	Paths      map[string]map[string]operation
	Components struct{ Schemas map[string]*schema }
}

type operation struct {
	Parameters []struct{ Name, In string }
	Responses  map[string]struct {
		Content map[string]struct{ Schema *schema }
	}
}

type schema struct {
	Ref        string `yaml:"$ref"`
	Type       string
	Items      *schema
	Values     *schema `yaml:"additionalProperties"`
	Properties map[string]*schema
}

// serve starts a node, and returns it with its description.
func serve(t *testing.T, b build) (*site, openAPI) {
	s := newSite(t, b, "a", lab.SQLite, tableT)
	s.start()
	var description openAPI
	testkit.Check(t, yaml.Unmarshal([]byte(s.get("/openapi.yaml", http.StatusOK)), &description))
	return s, description
}

// pathParameter matches a part of a path that the caller fills in. Its name is no concern of callers.
var pathParameter = regexp.MustCompile(`\{\w+\}`)

func routeName(method, path string) string {
	return strings.ToUpper(method) + " " + pathParameter.ReplaceAllString(path, "{}")
}

// routes asks the node itself which methods each described path takes. No route takes OPTIONS, so
// the node refuses it with that list, and does nothing.
func routes(t *testing.T, b build) (names []string) {
	s, description := serve(t, b)
	for path := range description.Paths {
		url := "http://" + s.HTTP() + pathParameter.ReplaceAllString(path, "x")
		request, err := http.NewRequestWithContext(patient(t), http.MethodOptions, url, nil)
		testkit.Check(t, err)
		request.Close = true
		response, err := http.DefaultClient.Do(request)
		testkit.Check(t, err)
		response.Body.Close()
		for method := range strings.FieldsSeq(strings.ReplaceAll(response.Header.Get("Allow"), ",", " ")) {
			names = append(names, routeName(method, path))
		}
	}
	return names
}

func queryParameters(t *testing.T, b build) (names []string) {
	_, description := serve(t, b)
	for path, operations := range description.Paths {
		for method, op := range operations {
			for _, parameter := range op.Parameters {
				if parameter.In == "query" {
					names = append(names, routeName(method, path)+"?"+parameter.Name)
				}
			}
		}
	}
	return names
}

// answerFields lists the fields of each route's answer, at every depth, with their types.
func answerFields(t *testing.T, b build) (names []string) {
	_, description := serve(t, b)
	for path, operations := range description.Paths {
		for method, op := range operations {
			for _, f := range description.fields(op.Responses["200"].Content["application/json"].Schema, "", nil) {
				names = append(names, routeName(method, path)+": "+f)
			}
		}
	}
	return names
}

// fields is given the named schemas that it is inside, since a schema may hold itself.
func (description openAPI) fields(s *schema, path string, inside []string) []string {
	if s == nil || slices.Contains(inside, s.Ref) {
		return nil
	}
	if s.Ref != "" {
		named := description.Components.Schemas[strings.TrimPrefix(s.Ref, "#/components/schemas/")]
		return description.fields(named, path, append(slices.Clip(inside), s.Ref))
	}
	found := []string{strings.TrimPrefix(path, ".") + " (" + s.Type + ")"}
	found = append(found, description.fields(s.Items, path+"."+anyItem, inside)...)
	found = append(found, description.fields(s.Values, path+"."+anyKey, inside)...)
	for name, property := range s.Properties {
		found = append(found, description.fields(property, path+"."+name, inside)...)
	}
	return found
}
