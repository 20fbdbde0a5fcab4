package postgres

import (
	"fmt"
	"iter"

	"github.com/rowcast/rowcast/dbadapter"
)

// The most that one statement carries, unless a single row is larger.
const (
	batchRowsMax  = 10_000
	batchBytesMax = 2 << 20
)

// scratch is memory that is reused from one statement or row to the next.
type scratch struct {
	arrays   [][]byte
	elements [][]byte
	values   []dbadapter.Value
	row      dbadapter.Row
}

// item is a row or a key to send, with its index in the caller's list.
type item struct {
	index int
	row   dbadapter.Row
}

// batches cuts items to the size of a statement.
func batches(items []item) iter.Seq[[]item] {
	return func(yield func([]item) bool) {
		for len(items) > 0 {
			n, size := 0, 0
			for ; n < min(len(items), batchRowsMax) && size < batchBytesMax; n++ {
				size += len(items[n].row)
			}
			if !yield(items[:n]) {
				return
			}
			items = items[n:]
		}
	}
}

// params turns items into an array for each column, valid until the next call.
func (s *scratch) params(columns []*column, items []item) [][]byte {
	for len(s.arrays) < len(columns) {
		s.arrays = append(s.arrays, nil)
	}
	params := s.arrays[:len(columns):len(columns)]
	for i, c := range columns {
		params[i] = newArray(params[i], c.element, len(items))
	}
	for _, it := range items {
		var v dbadapter.Value
		for i, c := range columns {
			v, it.row, _ = it.row.Next()
			params[i] = c.encode(params[i], v)
		}
	}
	return params
}

// trim lets go of what one unusually large row has made the scratch grow to.
func (s *scratch) trim() {
	size := cap(s.row)
	for _, a := range s.arrays {
		size += cap(a)
	}
	if size > 4*batchBytesMax {
		*s = scratch{}
	}
}

// decode makes a Row, valid until the next call, from the start of a result's row.
func (s *scratch) decode(columns []*column, result [][]byte) dbadapter.Row {
	s.row = s.row[:0]
	for i, c := range columns {
		s.row = s.row.Append(c.decode(result[i]))
	}
	return s.row
}

// ordinal reads ord, the last value of a result's row, as an index into the batch.
func ordinal(result [][]byte) int { return int(intResult(result[len(result)-1])) - 1 }

// misfit says why columns cannot hold a row, or returns "".
func misfit(columns []*column, row dbadapter.Row) string {
	for _, c := range columns {
		v, rest, ok := row.Next()
		if !ok {
			return "the row has no value for column " + c.Name
		}
		if what := c.misfit(v); what != "" {
			return fmt.Sprintf("column %s, of type %s, cannot hold %s", c.Name, c.Type, what)
		}
		row = rest
	}
	if len(row) > 0 {
		return "the row has more values than columns"
	}
	return ""
}

// bisect runs attempt on the items in a savepoint. If a bad value fails it, bisect splits the
// items and tries each part, so that one bad row does not cost the others. It calls failed for
// each item that fails alone.
func (c *conn) bisect(items []item, attempt func([]item) error, failed func(item, error)) error {
	err := c.try(func() error { return attempt(items) })
	switch {
	case !blamesValue(err):
		return err
	case len(items) == 1:
		failed(items[0], err)
		return nil
	}
	// Quarters waste fewer statements than halves when many rows are bad.
	step := (len(items) + 3) / 4
	for ; len(items) > 0; items = items[min(step, len(items)):] {
		if err := c.bisect(items[:min(step, len(items))], attempt, failed); err != nil {
			return err
		}
	}
	return nil
}
