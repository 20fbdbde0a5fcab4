package transport

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"sync"
	"time"
)

// A caller retries for ever and a stranger can forge addresses, so each period logs a few
// hosts, once each.
const (
	refusalPeriod     = time.Minute
	refusalsPerPeriod = 16
)

type refusalLog struct {
	logger *slog.Logger

	mu     sync.Mutex
	since  time.Time
	logged map[refusal]bool
}

type refusal struct {
	host  netip.Addr
	level slog.Level
}

// note logs why a caller got no link. Only a wrong secret is worth a warning: the rest is
// port scans and health checks.
func (l *refusalLog) note(from netip.AddrPort, cause error) {
	r := refusal{host: from.Addr().Unmap(), level: slog.LevelDebug}
	if errors.Is(cause, ErrWrongSecret) {
		r.level = slog.LevelWarn
	}
	if !l.logger.Enabled(context.Background(), r.level) || !l.isNews(r, time.Now()) {
		return
	}
	l.logger.Log(context.Background(), r.level, "refused a connection", "from", r.host.String(), "cause", cause.Error())
}

func (l *refusalLog) isNews(r refusal, now time.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if now.Sub(l.since) >= refusalPeriod {
		l.since, l.logged = now, map[refusal]bool{}
	}
	if l.logged[r] || len(l.logged) == refusalsPerPeriod {
		return false
	}
	l.logged[r] = true
	return true
}
