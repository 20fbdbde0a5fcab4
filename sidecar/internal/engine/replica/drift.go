package replica

import (
	"math"
	"slices"
	"strconv"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// A lazy node may tolerate drift: it needs a change to a row only once a number in that row has moved
// too far from the value that it has. This file remembers those values for the sender.

// peerValues remembers the numbers that a peer has in some rows of one table. Each row has one number
// for each bound on drift. A change to a row that is not remembered counts as too much drift, because
// nothing shows that it is small.
type peerValues struct {
	rows   map[dbadapter.Key][]float64
	bytes  int
	loaded bool
}

// peerValuesBytesMax is room for some 25,000 rows with short keys.
const peerValuesBytesMax = 2 << 20

func valuesBytes(key dbadapter.Key, numbers []float64) int { return 64 + len(key) + 8*len(numbers) }

// drifted reports whether a delta takes any value out of bounds.
func (p *peerValues) drifted(bounds []wire.Drift, d *cut.Delta) bool {
	if len(bounds) == 0 {
		return false
	}
	for _, s := range d.Sections {
		for _, record := range s.Records {
			had := p.rows[record.Key]
			if had == nil || record.Version.Erased {
				return true
			}
			for i, now := range numbersOf(bounds, s.Layout, record.Row) {
				if !within(bounds[i], had[i], now) {
					return true
				}
			}
		}
	}
	return false
}

// within reports whether a value has stayed within a bound. It is false if either value is NaN. A
// percentage is taken of the smaller magnitude, so that the bound is kept whichever of the two values
// a user measures it against.
func within(bound wire.Drift, had, now float64) bool {
	limit := bound.Amount
	if bound.Percent {
		limit *= min(math.Abs(had), math.Abs(now)) / 100
	}
	return math.Abs(now-had) <= limit
}

// numbersOf returns a row's value in the column of each bound. It gives NaN where the column is
// missing, or where the value is not a number that a float64 represents closely enough.
func numbersOf(bounds []wire.Drift, layout *cut.Layout, row dbadapter.Row) []float64 {
	const exactMax = 1 << 53
	values, numbers := row.Values(nil), make([]float64, len(bounds))
	for i, bound := range bounds {
		numbers[i] = math.NaN()
		column := slices.IndexFunc(layout.Columns, func(c cut.Column) bool { return c.Name == bound.Column })
		if column < 0 || column >= len(values) {
			continue
		}
		switch v := values[column]; {
		case v.Kind == dbadapter.Float:
			numbers[i] = v.Float
		case v.Kind == dbadapter.Int && -exactMax <= v.Int && v.Int <= exactMax:
			numbers[i] = float64(v.Int)
		case v.Kind == dbadapter.Text:
			if n, err := strconv.ParseFloat(string(v.Bytes), 64); err == nil && math.Abs(n) < exactMax {
				numbers[i] = n
			}
		}
	}
	return numbers
}

// learn remembers the values in a delta that the peer is being sent.
func (p *peerValues) learn(bounds []wire.Drift, d *cut.Delta) {
	if len(bounds) == 0 {
		return
	}
	p.forget(d)
	for _, s := range d.Sections {
		for _, record := range s.Records {
			if !record.Version.Erased && !record.Version.IsBaseline() {
				p.put(record.Key, numbersOf(bounds, s.Layout, record.Row))
			}
		}
	}
}

// put remembers one row. When the memory is full it forgets all rows and starts again, so that in time
// the rows which change are the ones remembered.
func (p *peerValues) put(key dbadapter.Key, numbers []float64) {
	if p.rows == nil || p.bytes > peerValuesBytesMax {
		p.rows, p.bytes = map[dbadapter.Key][]float64{}, 0
	}
	p.rows[key] = numbers
	p.bytes += valuesBytes(key, numbers)
}

// forget drops the rows that a delta has.
func (p *peerValues) forget(d *cut.Delta) {
	for _, s := range d.Sections {
		for _, record := range s.Records {
			if numbers, known := p.rows[record.Key]; known {
				p.bytes -= valuesBytes(record.Key, numbers)
				delete(p.rows, record.Key)
			}
		}
	}
}

// loadPeerValues remembers the values in the first rows of a table. It can do so only while the peer
// has exactly what this node has, since the local values are then the peer's too. Without it the first
// change to every row would have to be sent, however small.
func (hs *holds) loadPeerValues(t *store.Table, h *hold) error {
	link := hs.link
	level := func() bool {
		return !link.sender.lacks(t) && t.Vector().CoversAll(link.heard[t.Name()]) && !t.Incomplete()
	}
	if len(h.Drift) == 0 || h.values.loaded || !link.eager() || !level() {
		return nil
	}
	rows, _, err := hs.replica.store.Rows().Scan(t, nil)
	if err != nil || !level() {
		return err
	}
	h.values = peerValues{loaded: true}
	for _, row := range rows {
		if !row.Parked {
			h.values.put(row.Key, numbersOf(h.Drift, t.Layout(), row.Row))
		}
	}
	return nil
}
