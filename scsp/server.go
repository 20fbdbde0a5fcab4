package scsp

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"
)

// Cache is what a Server keeps equal with its neighbours. SCSP has no delete: to remove an
// entry, originate an instance whose Data says so. The Server calls it from Drain and Originate.
type Cache interface {
	// Summaries returns one page, and the cursor of the next or "" after the last. The first
	// page has the cursor "". A scan must return every entry that was there when it began.
	Summaries(cursor string) (page []Summary, next string, err error)
	// Get returns an entry's present instance. Its Data must not change afterwards.
	Get(key string, originator ID) (r Record, found bool, err error)
	// Put stores an instance that is newer than the present one. It may keep r.Data,
	// but not change it.
	Put(r Record) error
}

// Link names one of a Server's neighbours.
type Link int

// Outgoing is a packet for one neighbour. Do not modify it: it may be sent again.
type Outgoing struct {
	To     Link
	Packet []byte
}

// ServerWork is what a Server asks of its caller.
type ServerWork struct {
	Packets  []Outgoing
	Err      error         // for the log: the server recovers by aligning again
	Deadline time.Duration // the time by which Drain must be called again
}

// Server keeps a Cache equal with those of its neighbours, and through them with a whole group
// of any connected shape. It is not safe for concurrent use.
type Server struct {
	cfg        Config
	cache      Cache
	neighbours []*neighbour
	lastLink   Link
}

type neighbour struct {
	*Session
	link   Link
	cursor string
}

// backlogWindowsMax bounds what waits for a slow neighbour, in units of WindowBytesMax.
// Past it the queue is dropped, and alignment makes up for it.
const backlogWindowsMax = 16

var errBacklog = errors.New("scsp: the neighbour is too slow for the flood of changes, and will be aligned again")

// NewServer returns a server with no neighbours.
func NewServer(cfg Config, cache Cache) (*Server, error) {
	cfg = cfg.withDefaults()
	if err := cfg.validate(); err != nil {
		return nil, err
	}
	return &Server{cfg: cfg, cache: cache}, nil
}

// AddLink starts the protocol with one more neighbour.
func (s *Server) AddLink() Link {
	s.lastLink++
	cfg := s.cfg
	cfg.Seed += uint32(s.lastLink) * 0x9E3779B1 // odd, so no two links share a seed
	session := newSession(cfg)
	session.callerAcks = true
	s.neighbours = append(s.neighbours, &neighbour{Session: session, link: s.lastLink})
	return s.lastLink
}

// RemoveLink forgets a neighbour.
func (s *Server) RemoveLink(link Link) {
	s.neighbours = slices.DeleteFunc(s.neighbours, func(n *neighbour) bool { return n.link == link })
}

func (s *Server) find(link Link) *neighbour {
	for _, n := range s.neighbours {
		if n.link == link {
			return n
		}
	}
	return nil
}

// Status returns a neighbour's state and counters. An unknown link is Down.
func (s *Server) Status(link Link) (State, Counters) {
	if n := s.find(link); n != nil {
		return n.State(), n.Counters()
	}
	return Down, Counters{}
}

// Receive takes one packet from a neighbour, as [Session.Receive] does.
func (s *Server) Receive(now time.Duration, from Link, encoded []byte) error {
	if n := s.find(from); n != nil {
		return n.Receive(now, encoded)
	}
	return fmt.Errorf("scsp: link %d was never added, or has been removed", from)
}

// Originate stores a new instance of an entry and floods it. Its Sequence must be greater than
// the present instance's. Originate takes ownership of r.Data.
func (s *Server) Originate(r Record) error {
	if err := r.validate(s.cfg.RecordBytesMax); err != nil {
		return err
	}
	if r.Null {
		return fmt.Errorf("scsp: record %q is null; to remove an entry, say so in its Data", r.Key)
	}
	held, stored, err := s.store(r)
	if err != nil {
		return err
	}
	if !stored {
		return fmt.Errorf("scsp: record %q has sequence %d; use one above the cached %d", r.Key, r.Sequence, held)
	}
	s.flood(r, nil)
	return nil
}

// Drain runs due timers, does the cache's work and returns the packets to send.
func (s *Server) Drain(now time.Duration) ServerWork {
	var out ServerWork
	for again := true; again; {
		again, out.Deadline = false, now+s.cfg.Timers.HelloInterval
		for _, n := range s.neighbours {
			w := n.Drain(now)
			for _, p := range w.Packets {
				out.Packets = append(out.Packets, Outgoing{To: n.link, Packet: p})
			}
			out.Deadline = min(out.Deadline, w.Deadline)
			err := s.serve(n, w)
			if err != nil {
				n.suspend(nil) // a pause, so that a broken cache is not asked in a tight loop
			}
			err = cmp.Or(err, w.Err)
			if err != nil {
				out.Err = errors.Join(out.Err, fmt.Errorf("link %d: %w", n.link, err))
			}
			again = again || w.NeedSummaries || len(w.Summaries)+len(w.Solicited)+len(w.Records) > 0
		}
	}
	return out
}

func (s *Server) serve(n *neighbour, w Work) error {
	if w.Up {
		n.cursor = ""
	}
	for _, r := range w.Records {
		if err := s.accept(n, r); err != nil {
			return err
		}
	}
	if w.NeedSummaries {
		page, next, err := s.cache.Summaries(n.cursor)
		if err != nil {
			return fmt.Errorf("summarize the cache: %w", err)
		}
		n.cursor = next
		n.Summarize(page, next != "")
	}
	return cmp.Or(s.solicit(n, w.Summaries), s.answer(n, w.Solicited))
}

// accept stores, acknowledges and forwards a received record (2.3).
func (s *Server) accept(from *neighbour, r Record) error {
	if r.Null {
		from.acknowledge(r, r.Sequence)
		return nil
	}
	held, stored, err := s.store(r)
	if err != nil {
		return err
	}
	from.acknowledge(r, held)
	switch {
	case stored && r.Solicited:
		r.Hops = 0 // a fresh count: neighbours that are aligned already would never hear of it
		s.flood(r, from)
	case stored && r.Hops > 1:
		r.Hops--
		s.flood(r, from)
	}
	return nil
}

// store puts r in the cache if it is newer (2.4), and returns the sequence that is held now.
func (s *Server) store(r Record) (held int32, stored bool, err error) {
	cached, found, err := s.get(r.Summary)
	if err != nil || found && cached.Sequence >= r.Sequence {
		return cached.Sequence, false, err
	}
	if err := s.cache.Put(Record{Summary: r.Summary, Data: r.Data}); err != nil {
		return 0, false, fmt.Errorf("put %q in the cache: %w", r.Key, err)
	}
	return r.Sequence, true, nil
}

func (s *Server) get(summary Summary) (Record, bool, error) {
	r, found, err := s.cache.Get(summary.Key, summary.Originator)
	if err != nil {
		return Record{}, false, fmt.Errorf("get %q from the cache: %w", summary.Key, err)
	}
	return r, found, nil
}

// flood skips neighbours whose scan of the cache has yet to begin: it will find the record.
func (s *Server) flood(r Record, source *neighbour) {
	for _, n := range s.neighbours {
		switch {
		case n == source || !n.announced:
		case n.Backlog()/backlogWindowsMax > s.cfg.WindowBytesMax:
			n.abort(errBacklog)
		default:
			n.Flood(r)
		}
	}
}

func (s *Server) solicit(n *neighbour, theirs []Summary) error {
	if len(theirs) == 0 {
		return nil
	}
	var wanted []Summary
	for _, summary := range theirs {
		cached, found, err := s.get(summary)
		if err != nil {
			return err
		}
		if !found || summary.Sequence > cached.Sequence {
			wanted = append(wanted, summary)
		}
	}
	n.Solicit(wanted)
	return nil
}

func (s *Server) answer(n *neighbour, solicited []Summary) error {
	records := make([]Record, len(solicited))
	for i, summary := range solicited {
		cached, found, err := s.get(summary)
		if err != nil {
			return err
		}
		if !found || cached.Sequence < summary.Sequence {
			cached = Record{Summary: summary, Null: true}
		}
		records[i] = cached
	}
	n.Answer(records)
	return nil
}
