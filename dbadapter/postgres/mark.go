package postgres

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"strconv"

	"github.com/rowcast/rowcast/dbadapter"
)

// position is a place in the log, which is ordered by transaction and then by entry.
type position struct{ xid, id uint64 }

func (p position) before(q position) bool { return p.xid < q.xid || p.xid == q.xid && p.id < q.id }

const lastID = math.MaxInt64

var endOfLog = position{math.MaxInt64, lastID}

// span is the entries with from <= position < to.
type span struct{ from, to position }

// spans is a part of the log, in order. Transactions do not commit in order, so
// a Mark is not one position but the spans still to read: one for each
// transaction that was in progress, and one for those to come.
type spans []span

func wholeLog() spans { return spans{{to: endOfLog}} }

// without returns the parts of s outside cut.
func (s spans) without(cut spans) spans {
	var rest spans
	for _, part := range s {
		for len(cut) > 0 && cut[0].from.before(part.to) {
			if part.from.before(cut[0].from) {
				rest = append(rest, span{part.from, cut[0].from})
			}
			if part.from.before(cut[0].to) {
				part.from = cut[0].to
			}
			if part.to.before(cut[0].to) {
				break // it may reach into the next part too
			}
			cut = cut[1:]
		}
		if part.from.before(part.to) {
			rest = append(rest, part)
		}
	}
	return rest
}

// within returns the parts of s inside other.
func (s spans) within(other spans) spans { return s.without(s.without(other)) }

// unseenBy returns the parts of the log that a snapshot, printed as
// xmin:xmax:xid,xid,…, cannot see.
func unseenBy(snapshot []byte) (spans, error) {
	fields := bytes.FieldsFunc(snapshot, func(r rune) bool { return r == ':' || r == ',' })
	if len(fields) < 2 {
		return nil, fmt.Errorf("PostgreSQL sent the snapshot %q", snapshot)
	}
	var unseen spans
	for _, field := range append(fields[2:], fields[1]) {
		xid, err := strconv.ParseUint(string(field), 10, 64)
		if err != nil {
			return nil, fmt.Errorf("PostgreSQL sent the snapshot %q", snapshot)
		}
		unseen = append(unseen, span{position{xid, 0}, position{xid, lastID}})
	}
	unseen[len(unseen)-1].to = endOfLog
	return unseen, nil
}

func (s spans) mark() dbadapter.Mark {
	mark := make(dbadapter.Mark, 0, 32*len(s))
	for _, part := range s {
		for _, n := range part.numbers() {
			mark = binary.BigEndian.AppendUint64(mark, n)
		}
	}
	return mark
}

func (s span) numbers() [4]uint64 { return [4]uint64{s.from.xid, s.from.id, s.to.xid, s.to.id} }

// unreadAfter returns what a Mark does not cover.
func unreadAfter(mark dbadapter.Mark) spans {
	if len(mark) == 0 {
		return wholeLog()
	}
	var s spans
	for at := binary.BigEndian.Uint64; len(mark) >= 32; mark = mark[32:] {
		s = append(s, span{position{at(mark), at(mark[8:])}, position{at(mark[16:]), at(mark[24:])}})
	}
	return s
}

// spansSQL is the rows that params makes; inSpanSQL finds the entries in one.
const (
	spansSQL  = `unnest($1::xid8[], $2::int8[], $3::xid8[], $4::int8[]) s (from_xid, from_id, to_xid, to_id)`
	inSpanSQL = `(c.xid, c.id) >= (s.from_xid, s.from_id) AND (c.xid, c.id) < (s.to_xid, s.to_id)`
)

func (s spans) params() [][]byte {
	params := make([][]byte, 4, 5)
	for i, of := range []element{xid8Element, int8Element, xid8Element, int8Element} {
		a := newArray(make(array, 0, 20+12*len(s)), of, len(s))
		for _, part := range s {
			a = a.uint64(part.numbers()[i])
		}
		params[i] = a
	}
	return params
}
