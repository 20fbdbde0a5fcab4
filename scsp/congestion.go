package scsp

import "time"

const (
	resendSlackMin = 25 * time.Millisecond // a busy neighbour is this late without any loss
	backOffMax     = 8                     // times the configured wait

	windowPacketsFirst = 16
	windowPacketsMin   = 4
	lossSampleMin      = 32 // fewer packets say too little about the rate of loss
)

// resendTimer follows the round trip as RFC 6298 does.
type resendTimer struct {
	measured            bool
	smoothed, deviation time.Duration
	doublings           int
}

// measure takes the round trip of a packet that was sent only once.
func (t *resendTimer) measure(rtt time.Duration) {
	if !t.measured {
		t.measured, t.smoothed, t.deviation = true, rtt, rtt/2
	}
	t.deviation += ((t.smoothed - rtt).Abs() - t.deviation) / 4
	t.smoothed += (rtt - t.smoothed) / 8
	t.doublings = 0
}

func (t *resendTimer) backOff() { t.doublings = min(t.doublings+1, 10) }

// wait is how long an answer may take.
func (t *resendTimer) wait(initial time.Duration) time.Duration {
	base := initial
	if t.measured {
		base = t.smoothed + max(4*t.deviation, resendSlackMin)
	}
	return min(base<<t.doublings, max(2*base, backOffMax*initial))
}

// reorderWait is how long to wait for a packet's acknowledgement after a later packet has been
// acknowledged. The network may only have reordered the two, so the earlier one does not count
// as lost at once.
func (t *resendTimer) reorderWait() time.Duration {
	return t.smoothed + max(t.smoothed/4, 2*t.deviation, time.Millisecond)
}

// congestion sets the send window once per round trip. Loss alone does not prove congestion:
// a radio link drops packets at any speed. The window is cut when loss comes with a standing
// queue, seen as delay, or takes over a third of the packets.
type congestion struct {
	packets  int // the window
	cautious bool
	rttMin   time.Duration

	roundEnd    uint64 // the round is over when a later transmission is acknowledged
	roundRTTMin time.Duration
	roundLost   bool
	filled      bool // the window held something back in this round
	acked, lost int  // since the rate of loss was last judged
}

func (c *congestion) window() int {
	if c.packets == 0 {
		return windowPacketsFirst
	}
	return c.packets
}

func (c *congestion) measure(rtt time.Duration) {
	rtt = max(rtt, 1) // zero stands for no measurement
	if c.rttMin == 0 || rtt < c.rttMin {
		c.rttMin = rtt
	}
	if c.roundRTTMin == 0 || rtt < c.roundRTTMin {
		c.roundRTTMin = rtt
	}
}

// endRound adjusts the window. The next round ends after transmission next.
func (c *congestion) endRound(next uint64) {
	queueing := c.roundRTTMin > c.rttMin+max(c.rttMin/2, 5*time.Millisecond)
	heavyLoss := false
	if total := c.acked + c.lost; total >= lossSampleMin {
		heavyLoss = 3*c.lost > total
		c.acked, c.lost = 0, 0
	}
	window := c.window()
	switch {
	case heavyLoss || queueing && c.roundLost:
		c.cut()
	case !c.filled:
	case queueing:
		c.packets, c.cautious = window+1, true
	case c.cautious:
		c.packets = window + 1 + window/8
	default:
		c.packets = 2 * window // slow start
	}
	c.packets = min(c.packets, streamSpan)
	c.roundEnd, c.roundRTTMin, c.roundLost, c.filled = next, 0, false, false
}

func (c *congestion) cut() {
	if c.window() == windowPacketsMin {
		// The smallest window cannot fill a queue, so the added delay means that the path
		// itself has become longer. Without a new minimum, the window would stay small for
		// good.
		c.rttMin = c.roundRTTMin
	}
	c.packets, c.cautious = max(c.window()*7/10, windowPacketsMin), true
}
