package replica

import (
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// watchClock notices when the wall clock has been set, by comparing it with the time that Step is
// given. It then tells the neighbours. Otherwise they would know this node's clock only from its
// greeting, and a warning about clock skew could neither start nor end while the link lasts.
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

// hearClock takes a reading of the peer's clock, in microseconds since 1970.
func (l *Link) hearClock(micros int64) {
	l.noteSkew(time.UnixMicro(micros).Sub(l.replica.opts.Now()))
}

// noteSkew records how far the peer's clock is ahead, and warns when that first exceeds SkewMax.
func (l *Link) noteSkew(skew time.Duration) {
	if skew.Abs() > SkewMax && l.skew.Abs() <= SkewMax {
		l.replica.opts.Logger.Warn("a peer's clock differs from this node's, so the wrong write may win a conflict; set both clocks", "peer", l.greeting.Name, "ahead_by", skew.Round(time.Second))
	}
	l.skew = skew
}
