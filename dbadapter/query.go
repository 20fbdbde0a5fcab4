package dbadapter

import (
	"context"
	"errors"
)

// Querier runs read-only queries on connections of its own. It is safe for concurrent use.
type Querier interface {
	// Query gives up when ctx ends.
	Query(ctx context.Context, q Query) (Result, error)
	Close()
}

// Query is one SELECT, with $1, $2 and so on for its arguments.
type Query struct {
	SQL  string
	Args []Value
	// BytesMax bounds the encoded rows. Past it the query fails with ErrResultSize.
	BytesMax int
	// Analyze asks for the result's Tables, Opaque and Narrowing.
	Analyze bool
}

// Errors of a Querier.
var (
	ErrResultSize = errors.New("the result is too large")
	ErrArgument   = errors.New("a value does not suit the query")
)

// Result is a query's answer, and what that depends on.
type Result struct {
	Columns []string
	Rows    []Row
	// Tables are those that the query read, also through views, named as in Table.Name.
	Tables []string
	// Opaque, if not empty, names something else that the answer may depend on, such as the time.
	Opaque    string
	Narrowing Narrowing
}

// Narrowing says how the answer to a narrower query can be picked out of a result. It is sent.
type Narrowing struct {
	// Bounds are the query's range conditions in which the engine compares numbers
	// by value, and text by its bytes. Their arguments have no other use in the query.
	Bounds []Bound `json:"bounds,omitempty"`
	// Limit is the query's LIMIT, or zero. A result of that many rows may lack some.
	Limit int `json:"limit,omitempty"`
}

// Bound is a condition that a column of the result is above an argument, or below it.
type Bound struct {
	Column  int  `json:"column"`
	Arg     int  `json:"arg"`
	Below   bool `json:"below,omitempty"`
	OrEqual bool `json:"or_equal,omitempty"`
}
