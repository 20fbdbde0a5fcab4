package wire

import (
	"testing"

	"github.com/rowcast/rowcast/scsp"
)

func TestCountersIncludeComparisons(t *testing.T) {
	// Two sessions align in an instance of their own, and each sends through its link.
	var links [2]*Link
	var sessions [2]*scsp.Session
	for i := range links {
		var err error
		links[i], err = NewLink(scsp.Config{}, NodeID(i+1), 1)
		if err != nil {
			t.Fatal(err)
		}
		sessions[i], err = scsp.NewSession(SessionConfig(scsp.Config{}, NodeID(i+1), 2, 1))
		if err != nil {
			t.Fatal(err)
		}
	}
	row := scsp.Summary{Key: "k", Originator: "o"}
	for turn := range 40 {
		from, to := turn%2, 1-turn%2
		work := sessions[from].Drain(0)
		for _, packet := range work.Packets {
			links[from].Send(Envelope{Body: &ComparisonPacket{Packet: packet}})
			links[to].Receive(0, packet)
			_ = sessions[to].Receive(0, packet) // one that is dropped counts too
		}
		sessions[from].Summarize([]scsp.Summary{row}, false)
		sessions[from].Solicit(work.Summaries)
		if len(work.Solicited) > 0 {
			sessions[from].Answer([]scsp.Record{{Summary: row, Data: make([]byte, from+1)}})
		}
	}
	for i, session := range sessions {
		want := session.Counters()
		want.Resends, want.Drops, want.Alignments, want.RTT = 0, 0, 0, 0
		if got := links[i].Counters(); got != want || got.CSUS.SentBytes == 0 || got.CSUReply.ReceivedBytes == 0 {
			t.Errorf("got %+v\nwant %+v", got, want)
		}
	}
}
