package tablecache

import (
	"math"
	"math/rand/v2"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/caching/planner"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/callrows"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

// sizer makes a table's messages as a node would, to see what they cost.
type sizer struct {
	gauge  *wire.Gauge
	node   rpc.Node
	table  string
	layout *cut.Layout
	// Typical values stand in for the rest.
	version version.Version
	key     dbadapter.Key
}

// Sizes measures the messages of each strategy for a table, with some of its rows in
// them. With no rows it takes ones that do not compress.
func Sizes(node rpc.Node, table string, rows [][]byte) (s planner.Sizes) {
	if len(rows) == 0 {
		rows = [][]byte{make([]byte, 256)}
		rand.NewChaCha8([32]byte{}).Read(rows[0])
	}
	z := sizer{
		gauge: wire.NewGauge(), node: node, table: table, layout: cut.NewLayout([]cut.Column{{Column: dbadapter.Column{Name: "row"}}}),
		version: version.Version{Origin: math.MaxInt64 / 3, Seq: 1000, Stamp: time.Now().UnixMicro()},
		key:     dbadapter.Key(dbadapter.NewRow(dbadapter.IntValue(100_000))),
	}
	z.pushed(nil) // the first cut on a link spells its layout out
	s.Cut, s.Fetch, s.Forward = z.pushed(), z.fetched(), z.forwarded()
	s.Record, s.Notice = z.pushed(nil)-s.Cut, float64(z.gauge.Bytes(&wire.Changed{Tables: []string{table}}))
	s.Invalidation = z.invalidations()
	s.Key, s.Subscription = z.invalidations([]byte(z.key), []byte(z.key))-z.invalidations([]byte(z.key)), s.Invalidation/pollTime.Seconds()
	bytes := 0.0
	for _, row := range rows {
		bytes, s.Pushed, s.Fetched = bytes+float64(len(row)), s.Pushed+z.pushed(row)-s.Cut-s.Record, s.Fetched+z.fetched(row)-s.Fetch
	}
	s.Packed = max(z.pushed(rows...)-s.Cut-s.Record*float64(len(rows)), 0) / bytes
	s.Pushed, s.Fetched = max(s.Pushed, 0)/bytes, max(s.Fetched, 0)/bytes
	return s
}

func (z sizer) record(row []byte) *cut.Record {
	return &cut.Record{Key: z.key, Version: z.version, Row: dbadapter.NewRow(dbadapter.BlobValue(row))}
}

func (z sizer) pushed(rows ...[]byte) float64 {
	section, have := cut.Section{Layout: z.layout}, version.Frontier{}
	for i, row := range rows {
		r := z.record(row)
		r.Version.Seq, r.Version.Stamp = r.Version.Seq+uint32(2*i), r.Version.Stamp+int64(i)*time.Second.Microseconds()
		section.Records = append(section.Records, *r)
	}
	have.Add(z.table, z.version.Dot())
	delta := cut.Delta{Table: z.table, Advance: []version.Dot{z.version.Dot()}, Writes: len(rows), Sections: []cut.Section{section}}
	return float64(z.gauge.Bytes(&wire.Batch{Have: have, Cut: &cut.Cut{Deltas: []cut.Delta{delta}}}, &wire.Progress{Batches: uint64(z.version.Seq), Have: have}))
}

func (z sizer) fetched(rows ...[]byte) float64 {
	var answer fetchAnswer
	for _, row := range rows {
		answer.Rows = append(answer.Rows, callrows.Encode(z.layout, store.VersionedRow{Layout: z.layout, Record: *z.record(row)})...)
	}
	return float64(askFetch.Bytes(z.gauge, z.node, fetchRequest{ID: math.MaxInt64, Keys: [][]byte{[]byte(z.key)}, Tags: []uint64{math.MaxInt64}}, answer))
}

func (z sizer) forwarded() float64 {
	versions := []version.Version{z.version}
	return float64(askWrite.Bytes(z.gauge, z.node, writeRequest{ID: math.MaxInt64, Bases: versions}, store.Receipt{Became: versions, Have: version.Vector{z.version.Origin: z.version.Seq}}))
}

func (z sizer) invalidations(keys ...[]byte) float64 {
	return float64(askInvalidations.Bytes(z.gauge, z.node, math.MaxInt64, invalidations{Keys: keys, Changes: int(z.version.Seq)}))
}
