package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/rowcast/rowcast/scsp"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

// Counters adds up what sessions and links count. Those start from zero whenever
// the database is reopened or a neighbour reconnects; these last as long as the node.
type Counters struct {
	registry *prometheus.Registry

	// The rest belongs to the goroutine that runs the sessions.
	families map[string]*prometheus.CounterVec
	session  wire.NodeID
	added    map[source]float64
}

// source is one count of a session's, or of one of its links.
type source struct {
	peer    *core.Peer
	counter prometheus.Counter
}

// NewCounters returns counters that have seen nothing.
func NewCounters() *Counters {
	return &Counters{registry: prometheus.NewRegistry(), families: map[string]*prometheus.CounterVec{}}
}

// Observe adds what was counted since it was last called. So that nothing is
// missed, call it before a link or the session ends too.
func (c *Counters) Observe(s *core.Session) {
	before := c.added
	if s.ID != c.session {
		before = nil
	}
	c.session, c.added = s.ID, map[source]float64{}
	countFor := func(peer *core.Peer) count {
		return func(name, help string, total float64, labels prometheus.Labels) {
			from := source{peer, c.counter(name, help, labels)}
			from.counter.Add(max(0, total-before[from]))
			c.added[from] = total
		}
	}
	countSession(s, countFor(nil))
	for _, p := range s.Peers() {
		if name := p.Name(); name != "" {
			countLink(label(name), p.Counters(), countFor(p))
		}
	}
}

func (c *Counters) counter(name, help string, labels prometheus.Labels) prometheus.Counter {
	if c.families[name] == nil {
		c.families[name] = prometheus.NewCounterVec(prometheus.CounterOpts{Name: prefix + name, Help: help}, namesOf(labels))
		c.registry.MustRegister(c.families[name])
	}
	return c.families[name].With(labels)
}

// count reports a source's total so far.
type count func(name, help string, total float64, labels prometheus.Labels)

func countSession(s *core.Session, count count) {
	rows, work := s.Store().Stats(), s.Stats()
	count("rows_captured_total", "Rows written here and captured.", float64(rows.Drained), nil)
	count("rows_applied_total", "Rows from other nodes that were applied.", float64(rows.Applied), nil)
	count("conflicts_total", "Conflicts that this node found.", float64(rows.Conflicts), nil)
	count("rows_parked_total", "Times that a row was parked.", float64(rows.Parked), nil)
	count("tombstones_purged_total", "Tombstones that were purged.", float64(rows.Purged), nil)
	count("transaction_retries_total", "Transactions that gave way to the application.", float64(rows.Retries), nil)
	count("send_overflows_total", "Times that a neighbour fell too far behind to be served from memory.", float64(work.Overflows), nil)
	for kind, total := range map[string]int64{
		"catch_up": work.CatchUps, "transfer": work.Transfers, "resume": work.Resumes, "comparison": work.Comparisons, "pull": work.Pulls,
	} {
		count("alignments_total", "Alignments with neighbours, by how they were made.", float64(total), prometheus.Labels{"kind": kind})
	}
}

func countLink(neighbour string, link scsp.Counters, count count) {
	of := prometheus.Labels{"neighbour": neighbour}
	count("resends_total", "Packets that were sent again.", float64(link.Resends), of)
	count("packets_dropped_total", "Packets that were received and refused.", float64(link.Drops), of)
	for kind, t := range map[string]scsp.Traffic{"hello": link.Hello, "ca": link.CA, "csus": link.CSUS, "csu_request": link.CSURequest, "csu_reply": link.CSUReply} {
		of := prometheus.Labels{"neighbour": neighbour, "type": kind}
		count("sent_packets_total", "SCSP packets sent.", float64(t.SentPackets), of)
		count("sent_bytes_total", "Bytes of SCSP packets sent.", float64(t.SentBytes), of)
		count("received_packets_total", "SCSP packets received.", float64(t.ReceivedPackets), of)
		count("received_bytes_total", "Bytes of SCSP packets received.", float64(t.ReceivedBytes), of)
	}
}
