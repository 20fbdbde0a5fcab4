// Package scsp is the Server Cache Synchronization Protocol (RFC 2334) as a pure state machine.
// It has no socket, goroutine or clock: packets, time and cache answers go in; packets, cache
// requests and a deadline come out. The same inputs always give the same outputs.
//
// A [Server] keeps a [Cache] equal with any number of neighbours. A [Session] is the protocol
// with one neighbour, for callers that answer cache requests at their own pace. Drive either
// from one goroutine: call Receive for each packet that arrives, and Drain after any batch of
// calls and when the deadline of the last Drain has come. Time is a duration on any clock that
// never runs back.
//
// Two neighbours that both use this package negotiate a vendor-private extension, which adds
// fragments, ordered exactly-once delivery and congestion control. See docs/internals/protocol.md.
package scsp

import (
	"fmt"
	"time"

	"github.com/rowcast/rowcast/scsp/internal/packet"
)

// ID names a server or an originator: up to 255 raw bytes.
type ID string

// Summary names one instance of a cache entry (a CSAS record). Key and Originator identify the
// entry; of two instances the one with the greater Sequence is newer.
type Summary struct {
	Key        string // up to 255 raw bytes
	Originator ID
	Sequence   int32
}

// Record is a cache entry with its data (a CSA record).
type Record struct {
	Summary
	Hops      uint16 // links that it may still cross; zero in Flood means Timers.HopCount
	Null      bool   // the solicited entry is gone
	Solicited bool   // set on a received record that answers a solicitation
	Data      []byte
}

// Work is what a Session asks of its caller. Handle Down, then Up, then the rest: all the rest
// belongs to the adjacency that is up after both.
type Work struct {
	// Packets go to the neighbour in this order. Do not modify them: they may be sent again.
	Packets [][]byte
	// Down ends an adjacency. Its queued records are gone, and calls still owed to it
	// (Summarize, Solicit, Answer) must not be made any more. Up starts one.
	Up, Down bool
	// NeedSummaries asks for one call of Summarize. After Up, start from the first page.
	NeedSummaries bool
	// Summaries are the neighbour's. If there are any, one call of Solicit is owed.
	Summaries []Summary
	// Solicited are entries that the neighbour wants. Each is owed a record through Answer.
	Solicited []Summary
	// Records are flooded and solicited ones, reassembled, nulls too.
	Records []Record
	// Aligned says that everything solicited has arrived, counting this Work's Records.
	// The neighbour may still be soliciting.
	Aligned bool
	// Err says why an adjacency ended or a record was not sent. It is for the log:
	// the session recovers by itself.
	Err error
	// Deadline is the time by which Drain must be called again.
	Deadline time.Duration
}

// State joins the states of the Hello FSM (2.1) and the Cache Alignment FSM (2.2).
// From Negotiating on, the Hello FSM is Bidirectional.
type State uint8

// The states, in the order in which an adjacency passes them.
const (
	Down State = iota
	Waiting
	Unidirectional
	Negotiating
	Summarizing
	Updating
	Aligned
)

// String returns the state's name in lower case.
func (s State) String() string {
	if s > Aligned {
		return fmt.Sprintf("state %d", uint8(s))
	}
	return [...]string{"down", "waiting", "unidirectional", "negotiating", "summarizing", "updating", "aligned"}[s]
}

// Traffic counts the packets of one message type.
type Traffic struct {
	SentPackets, SentBytes         uint64
	ReceivedPackets, ReceivedBytes uint64
}

// Counters cover a session's whole life.
type Counters struct {
	Hello, CA, CSURequest, CSUReply, CSUS Traffic

	Resends    uint64        // packets sent again
	Drops      uint64        // packets for which Receive returned an error
	Alignments uint64        // times that Aligned was reached
	RTT        time.Duration // smoothed round trip of a CSU; zero until one is measured
}

func (c *Counters) traffic(t packet.Type) *Traffic {
	return [...]*Traffic{
		packet.Hello: &c.Hello, packet.CA: &c.CA, packet.CSUS: &c.CSUS,
		packet.CSURequest: &c.CSURequest, packet.CSUReply: &c.CSUReply,
	}[t]
}

// GroupOf returns a packet's Server Group ID without checking the rest of it,
// so that instances which share a link can be told apart cheaply.
func GroupOf(encoded []byte) (uint16, bool) { return packet.GroupOf(encoded) }

// entry is the identity of a cache entry.
type entry struct {
	key        string
	originator ID
}

func (s Summary) entry() entry { return entry{s.Key, s.Originator} }

func (s Summary) validate() error {
	if len(s.Key) > packet.NameBytesMax || len(s.Originator) > packet.NameBytesMax {
		return fmt.Errorf("scsp: a key of %d bytes with an originator of %d cannot be sent; keep each within %d",
			len(s.Key), len(s.Originator), packet.NameBytesMax)
	}
	return nil
}

// wire returns s as a stand-alone CSAS record.
func (s Summary) wire() packet.Record {
	return packet.Record{Hops: 1, Sequence: s.Sequence, Key: s.Key, Originator: string(s.Originator)}
}

func (r Record) wire() packet.Record {
	w := r.Summary.wire()
	w.Hops, w.Null, w.Data = r.Hops, r.Null, r.Data
	return w
}

func (r Record) size() int {
	w := r.wire()
	return w.Size()
}

func summaryOf(w packet.Record) Summary {
	return Summary{Key: w.Key, Originator: ID(w.Originator), Sequence: w.Sequence}
}

func recordOf(w packet.Record) Record {
	if w.Null {
		w.Data = nil
	}
	return Record{Summary: summaryOf(w), Hops: w.Hops, Null: w.Null, Data: w.Data}
}
