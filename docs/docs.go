// Package docs holds the part of the manual that a node serves.
package docs

import _ "embed" // for the description

//go:embed openapi.yaml
var openAPI string

// OpenAPI returns the description of a node's HTTP API, in YAML.
func OpenAPI() string { return openAPI }
