// Package digest finds where two copies of a table differ, without sending their rows.
//
// Each end sums its rows over ranges of their keys' hashes, so the two databases need
// not agree on an order of keys. The sums form a tree. The leading end sends the sums of
// one level, and the other end answers with those that differ. Both then descend into
// just those, until they reach the leaves.
//
// The package sends nothing. The replica carries the messages over a link, and the audit
// carries them in calls.
package digest

import (
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// Role says which half of the descent an end plays. A comparison needs one of each.
type Role int

const (
	// Answering is the end that receives sums and says which differ.
	Answering Role = iota
	// Leading is the end that sends sums.
	Leading
)

// Message is one step of the descent. Its JSON is sent: never rename a field.
type Message struct {
	// Sums is set by the leading end, and Bits by the answering end.
	Sums []byte `json:"sums,omitempty"`
	Bits []byte `json:"bits,omitempty"`
}

// Row is a row as a comparison sees it.
type Row struct {
	Key dbadapter.Key
	// Dot names the write that made the row. It is not part of the sums.
	Dot version.Dot
	// Hash covers the values of the columns that both copies have.
	Hash uint64
}

// Comparison is one end of a comparison. Add every row first. Then pass each message
// from Next to the other end's Receive, until Done. After that, Differs tells which keys
// need a closer look.
type Comparison struct {
	role  Role
	probe cut.Probe
	tree  *tree
	// awaitsAnswer says that the leading end has sent sums that are not answered yet.
	awaitsAnswer bool
	// answer is what the answering end has yet to send.
	answer []byte
}

// NewComparison starts one end. Both ends must use the same depth, and probes that hash
// the same columns.
func NewComparison(role Role, depth int, probe cut.Probe) *Comparison {
	return &Comparison{role: role, probe: probe, tree: newTree(depth)}
}

// Hash prepares a page of a table's rows for Add. It leaves out a row whose latest
// version is parked, since the values in the table are not those of that version.
func (c *Comparison) Hash(page []store.Row) []Row {
	rows := make([]Row, 0, len(page))
	for i := range page {
		if row := &page[i]; !row.Parked {
			rows = append(rows, Row{Key: row.Key, Dot: row.Version.Dot(), Hash: c.probe.Hash(row.Row)})
		}
	}
	return rows
}

// Add counts rows in this end's sums.
func (c *Comparison) Add(rows []Row) {
	for _, row := range rows {
		c.tree.add(row.Key, row.Hash)
	}
}

// Next returns the message that this end should send now, if there is one.
func (c *Comparison) Next() (m Message, ok bool) {
	if c.role == Answering {
		m.Bits, c.answer = c.answer, nil
		return m, m.Bits != nil
	}
	if c.awaitsAnswer || c.Done() {
		return Message{}, false
	}
	c.awaitsAnswer = true
	return Message{Sums: c.tree.sums()}, true
}

// AwaitsAnswer reports whether this end has sent sums that are not answered yet.
func (c *Comparison) AwaitsAnswer() bool { return c.awaitsAnswer }

// Receive takes the other end's message, and descends one level. It fails with
// pack.ErrMalformed if the message does not fit that level.
func (c *Comparison) Receive(m Message) (err error) {
	if c.role == Leading {
		c.awaitsAnswer = false
		return c.tree.narrow(m.Bits)
	}
	c.answer, err = c.tree.compare(m.Sums)
	return err
}

// Done reports whether the descent has ended.
func (c *Comparison) Done() bool { return c.tree.done() }

// DifferingRanges counts the ranges of keys in which the copies differ, once Done.
func (c *Comparison) DifferingRanges() int { return len(c.tree.differing) }

// Differs reports, once Done, whether a key lies in a range that differs. A range has
// several keys, so the row under this one may still be equal at both ends.
func (c *Comparison) Differs(key dbadapter.Key) bool {
	_, found := slices.BinarySearch(c.tree.differing, c.tree.leaf(key))
	return found
}
