package mirror

import (
	"encoding/json"
	"fmt"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/scsp"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/pack"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/host/callrows"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

// This file maps a table's rows to the keys and records of SCSP.

// entry is what this node has under a summary's key. table is nil if the key belongs to no
// mirrored table.
type entry struct {
	scsp.Summary
	table *store.Table
	row   store.VersionedRow
}

func (f *feed) cacheKey(t *store.Table, key dbadapter.Key) (cacheKey string, ok bool) {
	cacheKey = string(pack.Bytes(nil, t.Name())) + string(key)
	if len(cacheKey) > cacheKeyBytesMax {
		f.warn("a mirror does not get rows whose table name and key are over 254 bytes together", "table", t.Def().Name)
	}
	return cacheKey, len(cacheKey) <= cacheKeyBytesMax
}

func (f *feed) locate(cacheKey string) (*store.Table, dbadapter.Key) {
	r := pack.NewReader([]byte(cacheKey))
	name, key := string(r.Bytes()), dbadapter.Row(r.Rest())
	for _, t := range f.tables {
		if t.Name() == name && key.Holds(len(t.Def().Key)) {
			return t.Table, dbadapter.Key(key)
		}
	}
	return nil, ""
}

// lookUp reads up to a piece of the rows that summaries name, all of the first one's table.
func (f *feed) lookUp(st *store.Store, summaries []scsp.Summary) (found []entry, rest []scsp.Summary, err error) {
	var keys []dbadapter.Key
	for _, s := range summaries {
		if t, key := f.locate(s.Key); found == nil || t == found[0].table {
			found, keys = append(found, entry{s, t, store.VersionedRow{Record: cut.Record{Key: key}}}), append(keys, key)
		} else {
			rest = append(rest, s)
		}
	}
	if found == nil || found[0].table == nil {
		return found, rest, nil
	}
	slices.Sort(keys)
	delta, unread, err := st.Rows().Export(found[0].table, slices.Compact(keys))
	rows, later := map[dbadapter.Key]store.VersionedRow{}, map[dbadapter.Key]bool{}
	for _, row := range rowsOf(delta) {
		rows[row.Key] = row
	}
	for _, key := range unread {
		later[key] = true
	}
	read := found[:0]
	for _, e := range found {
		if row, ok := rows[e.row.Key]; ok {
			e.row = row
		} else if later[e.row.Key] {
			rest = append(rest, e.Summary)
			continue
		}
		read = append(read, e)
	}
	return read, rest, err
}

// rowsOf lists a delta's rows. A deleted one has no values.
func rowsOf(delta cut.Delta) []store.VersionedRow {
	rows := callrows.OfDelta(delta)
	for i := range rows {
		if rows[i].Version.Erased {
			rows[i].Row = nil
		}
	}
	return rows
}

// mirroredRow is the protocol-specific part of a mirror's record. It is sent: never rename.
type mirroredRow struct {
	Table   string  `json:"table"`
	Row     api.Row `json:"row,omitempty"`
	Omitted string  `json:"omitted,omitempty"`
}

func (f *feed) record(e entry) scsp.Record {
	r := scsp.Record{Summary: scsp.Summary{Key: e.Key, Originator: f.originator, Sequence: int32(f.sequence)}}
	if e.row.Row == nil {
		r.Sequence++
		return r
	}
	room, name := recordBytesMax, e.table.Def().Name
	if !f.session.Extended() {
		room = f.link.Config.PacketBytesMax - plainOverheadBytes - len(f.session.Peer()) - len(r.Key)
	}
	// Every row has a form in JSON.
	r.Data, _ = json.Marshal(mirroredRow{Table: name, Row: core.NamedRow(e.table, e.row)})
	if len(r.Data) > room {
		f.warn("a mirror does not get the values of rows that are too large for its link", "table", name, "bytes", len(r.Data), "limit", room)
		r.Data, _ = json.Marshal(mirroredRow{Table: name, Omitted: fmt.Sprintf("%d bytes", len(r.Data))})
	}
	return r
}
