package replica

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/scsp"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/digest"
	"github.com/rowcast/rowcast/sidecar/internal/engine/pack"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// exchange is the second half of a comparison: the work that its SCSP session has asked for
// and that is not done yet.
type exchange struct {
	needSummaries bool
	summaries     [][]scsp.Summary
	solicited     []scsp.Summary
	// longKeyRows have arrived, but their summaries showed only a hash of the key, so this
	// node has yet to decide whether it needs them.
	longKeyRows []store.VersionedRow
	aligned     bool
	// longKeys has the keys behind hashed cache keys, until they are solicited.
	longKeys map[string]dbadapter.Key
}

// cacheKeyBytesMax is the longest key that fits in an SCSP summary (a CSAS record). A longer
// key is sent as a hash, after a byte that no real key starts with.
const (
	cacheKeyBytesMax = 255
	hashedKeyMark    = "\xff"
)

func (cm *comparer) startExchange(c *comparison) (err error) {
	if c.digest.Done() && c.digest.DifferingRanges() > 0 {
		cfg := wire.SessionConfig(cm.link.transport.SCSP, cm.replica.opts.ID, c.group, uint32(cm.replica.opts.Random()))
		// The link's own Hellos tell whether the peer lives. This instance waits
		// on a database, and must not give up first.
		cfg.Timers.HelloInterval, cfg.Timers.DeadFactor, cfg.Timers.CSUResendMax = time.Minute, 1000, 1000
		c.session, err = scsp.NewSession(cfg)
		cm.link.serve.schedule(cm.replica.now)
	}
	return err
}

// stepExchange runs the session, and does one thing that it asks of the database.
func (cm *comparer) stepExchange(c *comparison) (err error) {
	deadline, err := cm.drainSession(c)
	if err != nil {
		cm.link.drop(fmt.Errorf("compare table %q: %w", c.table.Name(), err))
		return nil
	}
	switch {
	case c.offering && slices.ContainsFunc(c.table.SyncState().Baselines.Beyond(c.baselines), func(d version.Dot) bool { return !cm.link.heard[c.table.Name()].Covers(d) }):
		// The table has gained a third node's baseline since the sums were sent. The taker has
		// not heard of it, and would mistake its rows for ones that it has deleted and purged.
		cm.link.receiver.voidPurgeCheck()
		return nil
	case len(c.solicited) > 0 && c.session.Backlog() < cm.replica.opts.Limits.WindowBytes:
		err = c.answer()
	case c.needSummaries:
		err = c.summarize()
	case len(c.longKeyRows) > 0:
		err = cm.takeLongKeyRows(c)
	case len(cm.link.receiver.queue) > 1 || len(cm.link.receiver.queue) > 0 && c.aligned:
		// Applying them wakes the link again.
		cm.link.serve.schedule(deadline)
		return nil
	case len(c.summaries) > 0:
		err = c.solicit()
	case c.aligned && !c.offering:
		cm.finish(c)
	default:
		cm.link.serve.schedule(deadline)
		return nil
	}
	cm.link.serve.schedule(cm.replica.now)
	return err
}

func (cm *comparer) drainSession(c *comparison) (deadline time.Duration, err error) {
	work := c.session.Drain(cm.replica.now)
	if work.Down {
		return 0, cmp.Or(work.Err, errors.New("the exchange of summaries broke off"))
	}
	for _, packet := range work.Packets {
		cm.link.send(&wire.ComparisonPacket{Packet: packet})
	}
	c.needSummaries, c.aligned = c.needSummaries || work.NeedSummaries, c.aligned || work.Aligned
	c.solicited = append(c.solicited, work.Solicited...)
	if len(work.Summaries) > 0 {
		cm.link.receiver.grantedAt, c.summaries = cm.replica.now, append(c.summaries, work.Summaries)
	}
	var rows []store.VersionedRow
	for _, record := range work.Records {
		if record.Null || c.offering {
			continue
		}
		var row store.VersionedRow
		row.Layout, row.Record, err = wire.DecodeRow(c.usual, record.Data)
		if err != nil {
			return 0, err
		}
		if len(row.Key) > cacheKeyBytesMax {
			c.longKeyRows = append(c.longKeyRows, row)
		} else {
			rows = append(rows, row)
		}
	}
	cm.enqueueSolicited(c, rows)
	return work.Deadline, nil
}

func (cm *comparer) enqueueSolicited(c *comparison, rows []store.VersionedRow) {
	if len(rows) == 0 {
		return
	}
	delta := cut.Delta{Table: c.table.Name(), SyncState: &cut.SyncState{}}
	for _, row := range rows {
		delta.Add(row.Layout, row.Record)
		if row.Version.IsBaseline() {
			delta.SyncState.Baselines = c.baselines
		}
	}
	batch := &wire.Batch{Cut: &cut.Cut{Deltas: []cut.Delta{delta}}, Transfer: true, Piece: true}
	cm.link.receiver.queue = append(cm.link.receiver.queue, queued{Batch: batch, size: batch.Cut.Size(), solicited: true})
	cm.link.apply.schedule(cm.replica.now)
}

// summarize offers the next page of rows. A summary's originator is the row's
// origin and then a hash of its values.
func (c *comparison) summarize() error {
	var page []scsp.Summary
	var more bool
	if c.offering {
		var rows []digest.Row
		var err error
		rows, more, err = c.nextRows()
		if err != nil {
			return err
		}
		for _, row := range rows {
			if (c.forPurge || row.Dot.Origin == 0) && c.digest.Differs(row.Key) {
				id := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, uint64(row.Dot.Origin)), row.Hash)
				page = append(page, scsp.Summary{Key: c.cacheKey(row.Key), Originator: scsp.ID(id), Sequence: int32(row.Dot.Seq)})
			}
		}
	}
	c.replica.stats.Summaries += int64(len(page))
	c.needSummaries = false
	c.session.Summarize(page, more)
	return nil
}

func (c *comparison) cacheKey(key dbadapter.Key) string {
	if len(key) <= cacheKeyBytesMax {
		return string(key)
	}
	sum := sha256.Sum256([]byte(key))
	if c.longKeys == nil {
		c.longKeys = map[string]dbadapter.Key{}
	}
	c.longKeys[hashedKeyMark+string(sum[:])] = key
	return hashedKeyMark + string(sum[:])
}

// neededRows says which offered rows this node needs. Where it has deleted the row and purged
// the tombstone, it makes the tombstone again, so that the offerer deletes the row too.
func (c *comparison) neededRows(rows []digest.Row) (needed []bool, err error) {
	keys := make([]dbadapter.Key, len(rows))
	for i, row := range rows {
		keys[i] = row.Key
	}
	local, err := c.replica.store.Rows().Lookup(c.table, keys)
	if err != nil {
		return nil, err
	}
	needed = make([]bool, len(rows))
	var forgotten []dbadapter.Key
	hadBaselines := c.table.Vector().CoversAll(c.baselines)
	for i, row := range rows {
		mine := &local[i]
		had := c.table.Vector().Covers(row.Dot) && (row.Dot.Origin != 0 || hadBaselines)
		switch unversioned := mine.Version.IsBaseline() && !mine.Parked; {
		case !had:
			needed[i] = mine.Row == nil || mine.Parked || c.probe.Hash(mine.Row) != row.Hash
		case mine.Dropped && mine.Row == nil && unversioned && row.Dot.Origin == 0:
			// The row left this node when its partition was dropped. That is not a delete, so
			// it must not remove the offerer's row.
		case c.forPurge && unversioned && (mine.Row == nil || row.Dot.Origin != 0):
			forgotten = append(forgotten, row.Key)
		case c.forPurge && mine.Version.Erased && mine.Version.Stamp < c.table.SyncState().PurgeFloor:
			// This tombstone may have arrived after a later one was purged. It may then be
			// older than the offered row, which would win against it and come back.
			forgotten = append(forgotten, row.Key)
		}
	}
	if forgotten != nil {
		if err := c.replica.store.Reissue(c.table, forgotten); err != nil {
			return nil, err
		}
		c.replica.stats.Reissued += int64(len(forgotten))
	}
	return needed, nil
}

func (c *comparison) solicit() error {
	var wanted, shown []scsp.Summary
	var rows []digest.Row
	for _, s := range c.summaries[0] {
		if id := pack.NewReader([]byte(s.Originator)); dbadapter.Row(s.Key).Holds(len(c.table.Def().Key)) {
			row := digest.Row{Key: dbadapter.Key(s.Key), Dot: version.Dot{Origin: version.Origin(id.Uint64()), Seq: uint32(s.Sequence)}, Hash: id.Uint64()}
			rows, shown = append(rows, row), append(shown, s)
		} else {
			wanted = append(wanted, s)
		}
	}
	needed, err := c.neededRows(rows)
	if err != nil {
		return err
	}
	for i, s := range shown {
		if needed[i] {
			wanted = append(wanted, s)
		}
	}
	c.replica.stats.Solicited += int64(len(wanted))
	c.summaries = c.summaries[1:]
	c.session.Solicit(wanted)
	return nil
}

func (cm *comparer) takeLongKeyRows(c *comparison) error {
	rows := make([]digest.Row, len(c.longKeyRows))
	for i, row := range c.longKeyRows {
		rows[i] = digest.Row{Key: row.Key, Dot: row.Version.Dot()}
	}
	needed, err := c.neededRows(rows)
	if err != nil {
		return err
	}
	var taken []store.VersionedRow
	for i, row := range c.longKeyRows {
		if needed[i] {
			taken = append(taken, row)
		}
	}
	c.longKeyRows = nil
	cm.enqueueSolicited(c, taken)
	return nil
}

// answer sends solicited rows, or a null record for one that is gone. A baseline
// row that has been written since goes later, by its dot.
func (c *comparison) answer() error {
	asked := map[dbadapter.Key]scsp.Summary{}
	var keys []dbadapter.Key
	var answers []scsp.Record
	for _, s := range c.solicited {
		key := cmp.Or(c.longKeys[s.Key], dbadapter.Key(s.Key))
		if _, repeated := asked[key]; repeated || !dbadapter.Row(key).Holds(len(c.table.Def().Key)) {
			answers = append(answers, scsp.Record{Summary: s, Null: true})
		} else {
			asked[key], keys = s, append(keys, key)
		}
	}
	delta, rest, err := c.replica.store.Rows().Export(c.table, keys)
	if err != nil {
		return err
	}
	c.solicited = nil
	for _, key := range rest {
		c.solicited = append(c.solicited, asked[key])
		delete(asked, key)
	}
	found := map[dbadapter.Key][]byte{}
	for _, section := range delta.Sections {
		for _, row := range section.Records {
			if c.forPurge || row.Version.IsBaseline() {
				found[row.Key] = wire.EncodeRow(c.usual, section.Layout, &row)
			}
		}
	}
	for _, key := range keys {
		if s, ok := asked[key]; ok {
			answers = append(answers, scsp.Record{Summary: s, Hops: 1, Null: found[key] == nil, Data: found[key]})
			delete(c.longKeys, s.Key)
		}
	}
	c.session.Answer(answers)
	return nil
}
