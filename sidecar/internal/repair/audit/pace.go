package audit

import (
	"context"
	"time"
)

// pace keeps an audit from taking all of a database's time. After each page of work, the audit
// rests for pace times as long as the page took.
type pace int

const (
	fullSpeed pace = 0
	gentle    pace = 9
)

func (p pace) rest(ctx context.Context, began time.Time) {
	if p != fullSpeed {
		pause(ctx, time.Duration(p)*time.Since(began))
	}
}

func pause(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}
