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

// peerValues are the numbers that a peer has in some rows of one table, one for
// each bound on drift. A row that is not among them counts as having drifted.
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

// within is false for NaN. A share is of the lesser value, so it holds whichever is taken for the true one.
func within(bound wire.Drift, had, now float64) bool {
	limit := bound.Amount
	if bound.Percent {
		limit *= min(math.Abs(had), math.Abs(now)) / 100
	}
	return math.Abs(now-had) <= limit
}

// numbersOf gives NaN for a column that is missing, or holds no number that a float can stand for.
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

// learn takes the rows that the peer is sent. When memory is full it starts
// again, so that the rows which change come to be the ones remembered.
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

func (p *peerValues) put(key dbadapter.Key, numbers []float64) {
	if p.rows == nil || p.bytes > peerValuesBytesMax {
		p.rows, p.bytes = map[dbadapter.Key][]float64{}, 0
	}
	p.rows[key], p.bytes = numbers, p.bytes+valuesBytes(key, numbers)
}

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

// loadPeerValues reads the first rows of a table while the peer has just what this
// node has, so that not even their first changes need be sent.
func (hs *holds) loadPeerValues(t *store.Table, h *hold) error {
	level := func() bool {
		return !hs.link.sender.lacks(t) && t.Vector().CoversAll(hs.link.heard[t.Name()]) && !t.Incomplete()
	}
	if len(h.Drift) == 0 || h.values.loaded || !hs.link.eager() || !level() {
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
