package core

import (
	"cmp"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/scsp"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/pack"
	"github.com/rowcast/rowcast/sidecar/internal/engine/replica"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// A mirror cannot tell which of two writers' versions wins, so this node is the
// originator of every entry, and numbers the instances itself. An odd number is
// an erase, so a summary shows whether the mirror takes the row to exist.
const (
	sequenceMin = math.MinInt32
	sequenceMax = math.MaxInt32 - 1

	cacheKeyBytesMax = 255
	// plainOverheadBytes is what a CSU Request has besides the receiver's ID, and one record's key and data.
	plainOverheadBytes = 48
)

var (
	errRealign   = errors.New("the mirror must be aligned again")
	errSequences = errors.New("the mirror's sequence numbers are used up; empty its cache")
)

// feed is one adjacency with a mirror. It reads rows by sweeps, as a transfer does, so a
// mirror that falls behind costs no memory.
type feed struct {
	*mirror
	originator scsp.ID
	// offered is the sequence in this node's summaries.
	offered int32
	tables  []*fedTable
	// listing is what is left of the sweeps that summarize the tables.
	listing []*store.Sweep
	changes *store.Sweep
	turn    int // the table that changes is of

	needSummaries    bool
	shown, solicited []scsp.Summary
	solicitsOwed     int
	correctedBytes   int
	// flooded says that floods are last in the session's queue. During the exchange of
	// summaries only an answer moves them on.
	flooded bool
	// incomplete says that the mirror has missed something that only another alignment finds.
	incomplete bool
}

type fedTable struct {
	*store.Table
	layout uint64
	// have is what the summaries and the floods so far stand for.
	have version.Vector
}

func mirroredTables(s *Session) []*store.Table {
	return slices.DeleteFunc(s.UserTables(), func(t *store.Table) bool {
		return t.Partial() || !slices.Contains(s.core.GroupsOf(t.Def().Name), config.DefaultGroup)
	})
}

// step reads at most a piece for each of the feed's jobs. It may be repeated after an error.
func (f *feed) step(s *Session) (more bool, err error) {
	tables := mirroredTables(s)
	// A row that is missing for now must not pass for erased.
	if s.replica.Readiness() != replica.Ready || slices.ContainsFunc(tables, (*store.Table).InCaptureGap) {
		return false, nil
	}
	if f.originator == "" {
		if err := f.begin(s.Store(), tables); err != nil {
			return false, err
		}
	}
	if !slices.EqualFunc(f.tables, tables, func(was *fedTable, t *store.Table) bool { return was.Table == t && was.layout == t.Layout().ID }) {
		return false, errRealign
	}
	for _, job := range []func(*store.Store) (bool, error){f.summarize, f.correct, f.answer, f.follow} {
		worked, err := job(s.Store())
		if err != nil {
			return false, err
		}
		more = more || worked
	}
	if f.incomplete && !more && f.session.State() == scsp.Aligned && f.session.Backlog() == 0 {
		return false, errRealign
	}
	return more, nil
}

func (f *feed) begin(st *store.Store, tables []*store.Table) error {
	if err := f.advance(); err != nil {
		return err
	}
	f.originator, f.offered = scsp.ID(binary.BigEndian.AppendUint64(nil, st.ID())), int32(f.sequence)
	for _, t := range tables {
		f.tables = append(f.tables, &fedTable{t, t.Layout().ID, t.Vector().Join(nil)})
		f.listing = append(f.listing, st.Transfers().Sweep(t, nil, st.Transfers().StartOfSweep(t, cut.StageRows)), st.Transfers().Sweep(t, nil, st.Transfers().StartOfSweep(t, cut.StageVersions)))
	}
	return nil
}

func (f *feed) advance() error {
	f.sequence += 2
	if f.sequence > sequenceMax {
		return errSequences
	}
	return nil
}

func (f *feed) window() int { return cmp.Or(f.peer.config.WindowBytesMax, mirrorWindowBytes) }

func (f *feed) hasRoom() bool { return f.session.Backlog() < f.window() }

func (f *feed) summarize(*store.Store) (worked bool, err error) {
	if !f.needSummaries {
		return false, nil
	}
	var page []scsp.Summary
	if len(f.listing) > 0 {
		sweep := f.listing[0]
		delta, err := sweep.Next()
		if err != nil {
			return false, err
		}
		for _, row := range sidesOf(delta) {
			if key, ok := f.cacheKey(sweep.Table(), row.Key); ok && !row.Version.Erased {
				page = append(page, scsp.Summary{Key: key, Originator: f.originator, Sequence: f.offered})
			}
		}
		if sweep.Done() {
			f.listing = f.listing[1:]
		}
	}
	f.needSummaries = false
	f.session.Summarize(page, len(f.listing) > 0)
	return true, nil
}

// correct goes through the mirror's summaries, and floods what it would not ask for: rows
// that are gone, and those that an earlier link gave a higher number (B.2.0.2).
func (f *feed) correct(st *store.Store) (worked bool, err error) {
	if f.solicitsOwed == 0 {
		return false, nil
	}
	f.shown = slices.DeleteFunc(f.shown, func(s scsp.Summary) bool { return s.Originator != f.originator })
	for _, s := range f.shown {
		f.sequence = max(f.sequence, int64(s.Sequence&^1))
	}
	// Floods wait for the end of the summaries, so these cannot wait for room.
	if len(f.shown) > 0 && f.correctedBytes >= f.window() {
		f.shown, f.incomplete = nil, true
	}
	found, rest, err := f.lookUp(st, f.shown)
	if err == nil && len(found) > 0 {
		err = f.advance()
	}
	if err != nil {
		return false, err
	}
	backlog := f.session.Backlog()
	for _, e := range found {
		if exists := e.row.Row != nil; exists && e.Sequence >= f.offered || !exists && e.Sequence&1 == 0 {
			f.flood(e)
		}
	}
	f.correctedBytes += f.session.Backlog() - backlog
	for f.shown = rest; len(rest) == 0 && f.solicitsOwed > 0; f.solicitsOwed-- {
		f.session.Solicit(nil)
	}
	return true, nil
}

func (f *feed) answer(st *store.Store) (worked bool, err error) {
	if len(f.solicited) == 0 || !f.hasRoom() && !f.flooded {
		return false, nil
	}
	found, rest, err := f.lookUp(st, f.solicited)
	if err != nil {
		return false, err
	}
	records := make([]scsp.Record, len(found))
	for i, e := range found {
		records[i] = f.record(e)
		if e.Originator != f.originator || records[i].Sequence < e.Sequence {
			records[i] = scsp.Record{Summary: e.Summary, Null: true}
		}
	}
	f.solicited, f.flooded = rest, false
	f.session.Answer(records)
	return true, nil
}

// follow floods a piece of what has changed, taking the tables in turn.
func (f *feed) follow(st *store.Store) (worked bool, err error) {
	for i := 0; i < len(f.tables) && f.changes == nil; i++ {
		f.turn = (f.turn + 1) % len(f.tables)
		if t := f.tables[f.turn]; !t.have.CoversAll(t.Vector()) {
			f.changes = st.Transfers().Sweep(t.Table, t.have, st.Transfers().StartOfSweep(t.Table, cut.StageVersions))
		}
	}
	if f.changes == nil || !f.hasRoom() {
		return false, nil
	}
	delta, err := f.changes.Next()
	if err == nil {
		err = f.advance()
	}
	if err != nil {
		return false, err
	}
	t := f.tables[f.turn]
	for _, row := range sidesOf(delta) {
		if key, ok := f.cacheKey(t.Table, row.Key); ok {
			f.flood(entry{scsp.Summary{Key: key}, t.Table, row})
		}
	}
	if f.changes.Done() {
		// A sweep of versions sees neither baseline rows nor purged tombstones.
		f.incomplete = f.incomplete || !t.have.CoversAll(t.Vector().Baselines()) || !t.have.CoversAll(t.SyncState().Purged)
		t.have, f.changes = f.changes.Target(), nil
	}
	return true, nil
}

func sidesOf(delta cut.Delta) (sides []store.VersionedRow) {
	for _, section := range delta.Sections {
		for _, r := range section.Records {
			if r.Version.Erased {
				r.Row = nil
			}
			sides = append(sides, store.VersionedRow{Layout: section.Layout, Record: r})
		}
	}
	return sides
}

// entry is what this node has under a summary. table is nil if it names no row of one.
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
	for _, row := range sidesOf(delta) {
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

func (f *feed) flood(e entry) {
	f.session.Flood(f.record(e))
	f.flooded = true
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
	room, name := mirrorRecordBytesMax, e.table.Def().Name
	if !f.session.Extended() {
		room = f.peer.config.PacketBytesMax - plainOverheadBytes - len(f.session.Peer()) - len(r.Key)
	}
	// Every row has a form in JSON.
	r.Data, _ = json.Marshal(mirroredRow{Table: name, Row: NamedRow(e.table, e.row)})
	if len(r.Data) > room {
		f.warn("a mirror does not get the values of rows that are too large for its link", "table", name, "bytes", len(r.Data), "limit", room)
		r.Data, _ = json.Marshal(mirroredRow{Table: name, Omitted: fmt.Sprintf("%d bytes", len(r.Data))})
	}
	return r
}
