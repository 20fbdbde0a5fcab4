package scsp

import (
	"time"

	"github.com/rowcast/rowcast/scsp/internal/packet"
)

// requests is the state of solicitation (2.2.3), in both directions.
type requests struct {
	callsOwed int                  // calls of Solicit
	list      queue[packet.Record] // the CSA Request List, less what has been asked for
	asked     []packet.Record      // the one outstanding CSUS
	missing   map[entry]int32      // what it still lacks, with the sequence asked for
	askedAt   time.Duration

	owed map[entry]bool // what the neighbour asked for; nil until it first asks
}

func (r *requests) settled() bool { return len(r.list) == 0 && len(r.missing) == 0 }

func (s *Session) solicitOwed() bool { return s.requests.callsOwed > 0 || len(s.work.Summaries) > 0 }

// Solicit answers a non-empty Work.Summaries, at any later time, with the entries to fetch.
// Call it exactly once for each, with nil if none is wanted: alignment waits for it.
func (s *Session) Solicit(wanted []Summary) {
	if s.requests.callsOwed == 0 {
		return
	}
	s.requests.callsOwed--
	s.pushSummaries(&s.requests.list, wanted)
}

// Answer answers Work.Solicited, at any later time and in any number of calls. Every solicited
// entry needs a record with its Key and Originator: the present instance, or Null if it is
// gone. Answer takes ownership of the records' Data.
func (s *Session) Answer(records []Record) {
	if s.requests.owed == nil || !s.announced {
		return
	}
	for _, r := range records {
		delete(s.requests.owed, r.entry())
		r.Hops, r.Solicited = 1, true
		s.outbox.push(r)
	}
}

// receiveCSUS passes on what the caller is not working on already.
func (s *Session) receiveCSUS(records []packet.Record) {
	r := &s.requests
	if r.owed == nil {
		r.owed = make(map[entry]bool)
	}
	for _, w := range records {
		if summary := summaryOf(w); !r.owed[summary.entry()] {
			r.owed[summary.entry()] = true
			s.work.Solicited = append(s.work.Solicited, summary)
		}
	}
}

// nextCSUS encodes a CSUS for the head of the request list and makes it the outstanding one.
func (s *Session) nextCSUS(x extension) []byte {
	r := &s.requests
	p := s.newPacket(packet.CSUS, x)
	s.fill(&p, &r.list)
	r.asked, r.askedAt, r.missing = p.Records, s.now, make(map[entry]int32, len(p.Records))
	for _, w := range p.Records {
		r.missing[summaryOf(w).entry()] = w.Sequence
	}
	return p.Append(nil)
}

// withdraw puts what the outstanding CSUS still lacks back at the head of the list.
func (r *requests) withdraw() {
	var unanswered queue[packet.Record]
	for _, w := range r.asked {
		if _, ok := r.missing[summaryOf(w).entry()]; ok {
			unanswered.push(w)
		}
	}
	r.list, r.missing = append(unanswered, r.list...), nil
}
