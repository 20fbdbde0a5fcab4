package mirror

import (
	"cmp"
	"encoding/binary"
	"errors"
	"math"
	"slices"

	"github.com/rowcast/rowcast/scsp"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/replica"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

// A mirror cannot tell which of two writers' versions wins. So this node presents itself as
// the originator of every entry, and gives out the sequence numbers. An odd number means that
// the row is deleted, so a mirror's summary shows whether it takes the row to exist.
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

// feed aligns a mirror once, and then sends it each change. It reads rows by sweeps, as a
// transfer does, so a mirror that falls behind costs no memory.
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

	needSummaries             bool
	theirSummaries, solicited []scsp.Summary
	pagesToAnswer             int
	correctedBytes            int
	// flooded says that the last records queued in the session are floods. Those do not leave
	// during the exchange of summaries, so an answer must not wait for them to make room.
	flooded bool
	// needsAlignment says that the mirror has missed something that only another alignment
	// finds.
	needsAlignment bool
}

type fedTable struct {
	*store.Table
	layout uint64
	// have covers the writes that the mirror has been told of, by summaries or floods.
	have version.Vector
}

func (f *feed) mirroredTables(s *core.Session) []*store.Table {
	return slices.DeleteFunc(s.UserTables(), func(t *store.Table) bool {
		return t.Partial() || !slices.Contains(f.link.Core.GroupsOf(t.Def().Name), config.DefaultGroup)
	})
}

// step reads at most a piece for each of the feed's jobs. It may be repeated after an error.
func (f *feed) step(s *core.Session) (more bool, err error) {
	tables := f.mirroredTables(s)
	// While the local copy is incomplete, send nothing: the mirror would be told that the
	// missing rows are deleted.
	if s.Readiness() != replica.Ready || slices.ContainsFunc(tables, (*store.Table).InCaptureGap) {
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
	if f.needsAlignment && !more && f.session.State() == scsp.Aligned && f.session.Backlog() == 0 {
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

func (f *feed) window() int { return cmp.Or(f.link.Config.WindowBytesMax, defaultWindowBytes) }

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
		for _, row := range rowsOf(delta) {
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

// correct goes through the mirror's summaries, and floods what the mirror would not ask for by
// itself: the deletion of rows that are gone, and rows to which an earlier link gave a higher
// number than the one now offered (RFC 2334, B.2.0.2).
func (f *feed) correct(st *store.Store) (worked bool, err error) {
	if f.pagesToAnswer == 0 {
		return false, nil
	}
	f.theirSummaries = slices.DeleteFunc(f.theirSummaries, func(s scsp.Summary) bool { return s.Originator != f.originator })
	for _, s := range f.theirSummaries {
		f.sequence = max(f.sequence, int64(s.Sequence&^1))
	}
	// Floods do not leave until the summaries have ended, so waiting for room here would wait
	// for ever. Past the window, leave the rest to another alignment.
	if len(f.theirSummaries) > 0 && f.correctedBytes >= f.window() {
		f.theirSummaries, f.needsAlignment = nil, true
	}
	found, rest, err := f.lookUp(st, f.theirSummaries)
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
	for f.theirSummaries = rest; len(rest) == 0 && f.pagesToAnswer > 0; f.pagesToAnswer-- {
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
	for _, row := range rowsOf(delta) {
		if key, ok := f.cacheKey(t.Table, row.Key); ok {
			f.flood(entry{scsp.Summary{Key: key}, t.Table, row})
		}
	}
	if f.changes.Done() {
		// A sweep of versions sees neither baseline rows nor purged tombstones. If there are
		// new ones, only another alignment tells the mirror.
		f.needsAlignment = f.needsAlignment || !t.have.CoversAll(t.Vector().Baselines()) || !t.have.CoversAll(t.SyncState().Purged)
		t.have, f.changes = f.changes.Target(), nil
	}
	return true, nil
}

func (f *feed) flood(e entry) {
	f.session.Flood(f.record(e))
	f.flooded = true
}
