package replica

import (
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// watchClock notices that the wall clock was set, so that a warning of skew
// comes and goes without a new greeting.
func (r *Replica) watchClock() {
	wall := r.opts.Now().UnixMicro()
	zero := time.Duration(wall)*time.Microsecond - r.now
	jump := zero - r.clockZero
	if r.clockZero == 0 {
		r.clockZero = zero
	} else if jump.Abs() > SkewMax/4 {
		r.clockZero = zero
		for _, l := range r.links {
			l.send(&wire.Clock{Time: wall})
			if l.greeting != nil {
				l.noteSkew(l.skew - jump)
			}
		}
	}
}

func (l *Link) hearClock(micros int64) {
	l.noteSkew(time.UnixMicro(micros).Sub(l.replica.opts.Now()))
}

func (l *Link) noteSkew(skew time.Duration) {
	if skew.Abs() > SkewMax && l.skew.Abs() <= SkewMax {
		l.replica.opts.Logger.Warn("a peer's clock differs from this node's, so the wrong write may win a conflict; set both clocks", "peer", l.greeting.Name, "ahead_by", skew.Round(time.Second))
	}
	l.skew = skew
}
