package scsp

import (
	"cmp"
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/rowcast/rowcast/scsp/internal/packet"
)

// Timers are the RFC's timers and counts. Zero selects the default.
type Timers struct {
	// HelloInterval times DeadFactor is the silence after which the neighbour gives us up.
	// The default, 2s times 5, outlasts a few lost Hellos and a short stall.
	HelloInterval time.Duration
	DeadFactor    int
	// CAResend, CSUSResend and CSUResend are the waits for an answer. With the extension they
	// follow the measured round trip and back off. The defaults, 500ms, 1s and 500ms, exceed a
	// round trip between continents; the answer to a CSUS waits for a cache as well.
	CAResend, CSUSResend, CSUResend time.Duration
	// CSUResendMax is how many resends in a row may go unanswered before the adjacency ends.
	// At the default, 16, a link that loses a fifth each way fails once in ten million tries.
	CSUResendMax int
	// HopCount is how many links a record may cross. Sequence numbers already stop loops,
	// so the default, 1024, is merely longer than any likely path.
	HopCount int
}

// Config describes our end of a protocol instance. Only ID is required.
type Config struct {
	ID                  ID
	ProtocolID, GroupID uint16
	Timers              Timers
	// PacketBytesMax bounds the packets that we send: 256 to 65,535. The default, 1200, fits
	// nearly any path. Below that, a packet exceeds it when the IDs and one key alone would.
	PacketBytesMax int
	// Reliable promises that the transport neither loses nor reorders packets.
	// CSUs are then acknowledged but never resent.
	Reliable bool
	// Plain turns the extension off, leaving RFC 2334 alone.
	Plain bool
	// WindowBytesMax bounds what is sent and unacknowledged, and what is held because it
	// arrived early. The default, 4 MiB, fills a gigabit link at a round trip of 30ms.
	WindowBytesMax int
	// RecordBytesMax bounds the data of one record, sent or received. The default is 1 GiB.
	RecordBytesMax int
	// RequestListMax is how many entries may wait to be solicited before the exchange of
	// summaries pauses. The default, 8192, is a few of the largest packets.
	RequestListMax int
	// Seed is the first CA sequence number, and tells this session's packets from those of
	// earlier ones with the same ID. Draw it at random for each session.
	Seed uint32
}

const packetBytesMin = 256

func (c Config) withDefaults() Config {
	t := &c.Timers
	t.HelloInterval = cmp.Or(t.HelloInterval, 2*time.Second)
	t.DeadFactor = cmp.Or(t.DeadFactor, 5)
	t.CAResend = cmp.Or(t.CAResend, 500*time.Millisecond)
	t.CSUSResend = cmp.Or(t.CSUSResend, time.Second)
	t.CSUResend = cmp.Or(t.CSUResend, 500*time.Millisecond)
	t.CSUResendMax = cmp.Or(t.CSUResendMax, 16)
	t.HopCount = cmp.Or(t.HopCount, 1024)
	c.PacketBytesMax = cmp.Or(c.PacketBytesMax, 1200)
	c.WindowBytesMax = cmp.Or(c.WindowBytesMax, 4<<20)
	c.RecordBytesMax = cmp.Or(c.RecordBytesMax, 1<<30)
	c.RequestListMax = cmp.Or(c.RequestListMax, 8192)
	return c
}

func (c Config) validate() error {
	if c.ID.isBroadcast() || len(c.ID) > packet.NameBytesMax {
		return fmt.Errorf("scsp: ID must have 1 to %d bytes, not all of them 0xFF", packet.NameBytesMax)
	}
	const timerMin, timerMax = time.Millisecond, math.MaxUint16 * time.Second
	t := c.Timers
	return cmp.Or(
		checkRange("HelloInterval", t.HelloInterval, timerMin, timerMax),
		checkRange("DeadFactor", t.DeadFactor, 1, math.MaxUint16),
		checkRange("CAResend", t.CAResend, timerMin, timerMax),
		checkRange("CSUSResend", t.CSUSResend, timerMin, timerMax),
		checkRange("CSUResend", t.CSUResend, timerMin, timerMax),
		checkRange("CSUResendMax", t.CSUResendMax, 1, math.MaxInt32),
		checkRange("HopCount", t.HopCount, 1, math.MaxUint16),
		checkRange("PacketBytesMax", c.PacketBytesMax, packetBytesMin, packet.BytesMax),
		checkRange("WindowBytesMax", c.WindowBytesMax, c.PacketBytesMax, math.MaxInt32),
		checkRange("RecordBytesMax", c.RecordBytesMax, 1, math.MaxInt32),
		checkRange("RequestListMax", c.RequestListMax, 1, math.MaxInt32),
	)
}

func checkRange[T int | time.Duration](name string, value, low, high T) error {
	if value < low || value > high {
		return fmt.Errorf("scsp: %s is %v; set it between %v and %v", name, value, low, high)
	}
	return nil
}

// isBroadcast reports whether id has no byte but 0xFF, and so cannot name one server.
func (id ID) isBroadcast() bool { return strings.Count(string(id), "\xff") == len(id) }
