package tablecache

import (
	"context"
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/caching/planner"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/pack"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

// askTrace gives the writes that a full copy has seen, to a node that is not sent each one.
const askTrace rpc.Method[traceRequest, []byte] = "cache.trace"

type traceRequest struct {
	tableRef
	// Within, unless it is zero, is the age of the oldest write that is of use.
	Within time.Duration `json:"within,omitempty"`
}

// delayMax bounds a write's way here. A longer one is a backlog, or a wrong clock.
const delayMax = time.Second

func (sv *Service) trace(table string) *planner.Trace {
	sv.mu.Lock()
	defer sv.mu.Unlock()
	if sv.traces[table] == nil {
		sv.traces[table] = planner.NewTrace(sv.core.Config().Planner.Trace)
	}
	return sv.traces[table]
}

// TraceRead records for the planner a read of a table, given by its name in the cluster.
func (sv *Service) TraceRead(table string, key dbadapter.Key, row api.Row, took time.Duration, asked bool) {
	var values dbadapter.Row
	for _, f := range row {
		values = values.Append(f.Value)
	}
	ttl := config.DefaultTTL
	if c := sv.table(table); c != nil {
		ttl = c.ttl()
	}
	sv.trace(table).AddRead(planner.Event{At: sv.core.Uptime() - took, Key: uint32(hashKey(key)), Remote: asked, Delay: took}, values, ttl)
}

func (sv *Service) traceWrites(node string, d *cut.Delta) {
	trace, at, now := sv.trace(d.Table), sv.core.Uptime(), time.Now()
	for _, section := range d.Sections {
		for _, r := range section.Records[max(len(section.Records)-trace.Limit(), 0):] {
			e := planner.Event{At: at, Key: uint32(hashKey(r.Key)), Remote: !r.Version.Origin.MayBe(node)}
			// A copy or a catch-up brings old writes, which are no burst of new ones.
			switch age, late := now.Sub(time.UnixMicro(r.Version.Stamp)), e.Remote && d.Writes == 0; {
			case r.Version.IsBaseline() || late && age > planner.DefaultHorizon:
				continue
			case late:
				e.At -= max(age, 0)
			case 0 < age && age < delayMax:
				e.At, e.Delay = at-age, age
			}
			trace.AddWrite(e, r.Row)
		}
	}
}

// traceForwarded traces a cache's own writes. They are in no commit here, so traceWrites does
// not see them.
func (c *table) traceForwarded(writes []store.Write) {
	trace, at := c.trace(c.tableRef.Table), c.core.Uptime()
	for _, w := range writes[max(len(writes)-trace.Limit(), 0):] {
		trace.AddWrite(planner.Event{At: at, Key: uint32(hashKey(w.Key))}, w.Row)
	}
}

func (sv *Service) recentWrites(ctx context.Context, _ rpc.Node, r traceRequest) (answer []byte, err error) {
	shared := false
	if err := sv.core.Peek(ctx, func(s *core.Session) { shared = sv.shared(s, r.tableRef) != nil }); err != nil {
		return nil, err
	} else if !shared {
		return nil, errNoCompleteCopy
	}
	return encodeWrites(sv.trace(r.Table).Writes(), sv.core.Uptime(), r.Within), nil
}

// encodeWrites gives four numbers for each write, the latest first: its key's hash, its size, and
// in milliseconds how long before the last one it was committed here and how long that took.
func encodeWrites(writes []planner.Event, now, within time.Duration) (answer []byte) {
	last := int64(0)
	for _, e := range slices.Backward(writes) {
		if within > 0 && e.At < now-within {
			break
		}
		ago := (now - e.At - e.Delay).Milliseconds()
		answer = binary.AppendVarint(pack.Count(binary.BigEndian.AppendUint32(answer, e.Key), e.Bytes), ago-last)
		answer, last = binary.AppendVarint(answer, e.Delay.Milliseconds()), ago
	}
	return answer
}

// decodeWrites reads what was encoded at now, by this node's clock.
func decodeWrites(answer []byte, now time.Duration) (writes []planner.Event, err error) {
	r, committed := pack.NewReader(answer), now
	for r.More() {
		e := planner.Event{Key: r.Uint32(), Bytes: int(min(r.Uvarint(), wire.MessageBytesMax)), Write: true, Remote: true}
		committed -= time.Duration(r.Varint()) * time.Millisecond
		e.Delay = time.Duration(r.Varint()) * time.Millisecond
		e.At = committed - e.Delay
		writes = append(writes, e)
	}
	return writes, r.Close()
}

// writesSeenBy asks a full copy for its recent writes, and times them as if they had been
// pushed here. This node's own writes keep the times at which it traced them.
func (sv *Service) writesSeenBy(ctx context.Context, node wire.NodeID, roundTrip time.Duration, a tableRef) ([]planner.Event, error) {
	trace, request := sv.trace(a.Table), traceRequest{tableRef: a}
	if reads := trace.Events(nil); len(reads) == trace.Limit() {
		request.Within = sv.core.Uptime() - reads[0].At
	}
	ctx, cancel := context.WithTimeout(ctx, answerTime)
	defer cancel()
	began := sv.core.Uptime()
	answer, err := askTrace.Call(ctx, sv.core.Mesh, node, request)
	if err != nil {
		return nil, fmt.Errorf("ask a full copy for its recent writes: %w", err)
	}
	writes, own := slices.DeleteFunc(trace.Writes(), func(e planner.Event) bool { return e.Remote }), map[uint32][]time.Duration{}
	for _, e := range writes {
		own[e.Key] = append(own[e.Key], e.At)
	}
	theirs, err := decodeWrites(answer, began+roundTrip/2)
	for _, e := range theirs {
		e.Delay += roundTrip / 2
		if i := slices.IndexFunc(own[e.Key], func(at time.Duration) bool { return (at - e.At).Abs() < delayMax }); i >= 0 {
			own[e.Key] = slices.Delete(own[e.Key], i, i+1)
		} else {
			writes = append(writes, e)
		}
	}
	return writes, err
}
