package wire

import (
	"fmt"

	"github.com/rowcast/rowcast/scsp"
)

// framingBytes is what the WebSocket transport adds to a packet: a TLS record's 22
// bytes, and a frame's header of 2 to 8.
const framingBytes = 22 + 5

// Gauge measures how many bytes messages take on the network, by sending them between two links in
// memory.
type Gauge struct{ ends [2]*Link }

// NewGauge returns a Gauge whose links have finished their handshake, so that it is not counted.
func NewGauge() *Gauge {
	g := new(Gauge)
	for i := range g.ends {
		var err error
		g.ends[i], err = NewLink(scsp.Config{Reliable: true, PacketBytesMax: 1<<16 - 1}, NodeID(i+1), uint32(i+1))
		if err != nil {
			panic(fmt.Sprintf("start a gauge: %v", err))
		}
	}
	g.exchange()
	return g
}

// Bytes is what crosses a link, both ways, when each message is sent alone and acknowledged.
func (g *Gauge) Bytes(messages ...Body) (bytes int) {
	for _, body := range messages {
		g.ends[0].Send(Envelope{Body: body})
		bytes += g.exchange()
	}
	return bytes
}

// exchange passes packets between the two ends until neither has any more, and counts their bytes.
func (g *Gauge) exchange() (bytes int) {
	for before := -1; bytes > before; {
		before = bytes
		for i, end := range g.ends {
			work := end.Drain(0)
			if work.Err != nil {
				panic(fmt.Sprintf("gauge a message: %v", work.Err))
			}
			for _, packet := range work.Packets {
				bytes += len(packet) + framingBytes
				g.ends[1-i].Receive(0, packet)
			}
		}
	}
	return bytes
}
