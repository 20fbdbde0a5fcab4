package queries

import (
	"bytes"
	"cmp"
	"math"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
)

// family is the same for all arguments that differ only in their bounds.
func family(n dbadapter.Narrowing, args []dbadapter.Value) string {
	fixed := slices.Clone(args)
	for _, b := range n.Bounds {
		fixed[b.Arg] = dbadapter.Value{}
	}
	return string(dbadapter.NewRow(fixed...))
}

// narrow picks the answer for args out of a complete cached result of the same family. It
// fails unless that result's bounds contain those of args, and both engines would compare each
// value in the same way.
func narrow(bounds []dbadapter.Bound, wide *entry, args []dbadapter.Value) (rows []dbadapter.Row, ok bool) {
	var tighter []dbadapter.Bound
	for _, b := range bounds {
		order, certain := compare(args[b.Arg], wide.args[b.Arg])
		if !certain || order != 0 && order < 0 != b.Below {
			return nil, false
		} else if order != 0 {
			tighter = append(tighter, b)
		}
	}
	var values []dbadapter.Value
	for _, row := range wide.rows {
		values = row.Values(values[:0])
		within := true
		for _, b := range tighter {
			order, certain := compare(values[b.Column], args[b.Arg])
			if !certain {
				return nil, false
			}
			within = within && (order == 0 && b.OrEqual || order != 0 && order < 0 == b.Below)
		}
		if within {
			rows = append(rows, row)
		}
	}
	return rows, true
}

// compare orders two values, where both engines would order them so.
func compare(a, b dbadapter.Value) (order int, certain bool) {
	switch {
	case a.Kind == dbadapter.Int && b.Kind == dbadapter.Int:
		return cmp.Compare(a.Int, b.Int), true
	case a.Kind == dbadapter.Text && b.Kind == dbadapter.Text:
		return bytes.Compare(a.Bytes, b.Bytes), true
	}
	x, y := exactFloat(a), exactFloat(b)
	return cmp.Compare(x, y), !math.IsNaN(x) && !math.IsNaN(y)
}

// exactFloat is NaN for a value that no float equals.
func exactFloat(v dbadapter.Value) float64 {
	switch {
	case v.Kind == dbadapter.Float:
		return v.Float
	case v.Kind == dbadapter.Int && -1<<53 <= v.Int && v.Int <= 1<<53:
		return float64(v.Int)
	}
	return math.NaN()
}
