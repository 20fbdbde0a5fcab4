package postgres

import (
	"fmt"
	"math"

	"github.com/rowcast/rowcast/dbadapter"
)

// intervalKeysMin is the fewest keys for which an interval is worth a look.
const intervalKeysMin = 64

// interval is the least and greatest of many integer keys. Bulk writes mostly
// take such keys in runs, and one walk of the index costs far less than a
// descent for each key.
type interval struct{ low, high int64 }

// intervalOf spans the values at a position of the items, if the key is one integer.
func (a *access) intervalOf(items []item, position int) (in interval, ok bool) {
	if len(items) < intervalKeysMin || !a.enforced || len(a.key) != 1 || a.key[0].Class != dbadapter.ClassInteger {
		return in, false
	}
	in = interval{math.MaxInt64, math.MinInt64}
	for _, it := range items {
		v := valueAt(it.row, position)
		if v.Kind != dbadapter.Int {
			return in, false
		}
		in = interval{min(in.low, v.Int), max(in.high, v.Int)}
	}
	return in, true
}

func valueAt(row dbadapter.Row, position int) (v dbadapter.Value) {
	for range position + 1 {
		v, row, _ = row.Next()
	}
	return v
}

func (in interval) params() [][]byte { return [][]byte{int8Param(in.low), int8Param(in.high)} }

func (a *access) intervalSQL(selected string) string {
	return fmt.Sprintf("SELECT %s FROM %s t WHERE t.%s BETWEEN $1::int8 AND $2::int8", selected, a.target, a.key[0].quoted())
}

// vacant reports true only if none of the items' keys, at a position, has a row.
func (r *reader) vacant(a *access, items []item, position int) (bool, error) {
	in, vacant := a.intervalOf(items, position)
	if !vacant {
		return false, nil
	}
	err := r.run(call{sql: a.intervalSQL("") + " LIMIT 1", params: in.params(), row: func([][]byte) error {
		vacant = false
		return nil
	}})
	return vacant, err
}

// fetchRun returns a call that fetches keys which nearly fill their interval.
func (a *access) fetchRun(keys []item, found func(item, [][]byte) error) (c call, ok bool) {
	in, ok := a.intervalOf(keys, 0)
	if !ok || uint64(in.high-in.low) >= uint64(len(keys)+len(keys)/4) {
		return c, false
	}
	wanted := make([]*item, in.high-in.low+1)
	for i := range keys {
		slot := &wanted[valueAt(keys[i].row, 0).Int-in.low]
		if *slot != nil {
			return c, false // a key that is asked for twice is visited twice
		}
		*slot = &keys[i]
	}
	return call{
		sql: a.intervalSQL(names("t.", a.stored)), params: in.params(), formats: a.formats[:len(a.stored)],
		row: func(v [][]byte) error {
			if it := wanted[intResult(v[a.table.Key[0]])-in.low]; it != nil {
				return found(*it, v)
			}
			return nil
		},
	}, true
}
