package api

// The sources of a QueryResult.
const (
	QueryFromOrigin    = "origin"    // the query was run
	QueryFromCache     = "cache"     // it had been run with the same parameters
	QueryFromContained = "contained" // its rows were picked out of a wider result
)

// QueryResult is the answer to a named query.
type QueryResult struct {
	Columns []string `json:"columns"`
	Rows    []Row    `json:"rows"`
	// Node ran the query.
	Node   string `json:"node"`
	Source string `json:"source"`
	// Uncached says why the result may not be cached, if so.
	Uncached string `json:"uncached,omitempty"`
}
