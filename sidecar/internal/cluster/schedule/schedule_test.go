package schedule

import (
	"context"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rowcast/rowcast/sidecar/config"
)

type options struct {
	mu      sync.Mutex
	audit   string
	changed chan struct{}
}

func (o *options) Config() config.Config {
	o.mu.Lock()
	defer o.mu.Unlock()
	return config.Config{Schedule: config.Schedule{Audit: o.audit}}
}

func (o *options) Changed() <-chan struct{} { return o.changed }

func (o *options) set(audit string) {
	o.mu.Lock()
	o.audit = audit
	o.mu.Unlock()
	o.changed <- struct{}{}
	synctest.Wait()
}

func TestJobsFollowTheOptionsAndNeverOverlap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		source := &options{changed: make(chan struct{})}
		s, runs := New(source, slog.New(slog.DiscardHandler)), make(chan struct{}, 100)
		s.Add(Job{Name: "audit", When: func(c config.Config) string { return c.Schedule.Audit }, Run: func(context.Context) error {
			runs <- struct{}{}
			time.Sleep(90 * time.Second)
			panic("broken")
		}})
		go s.Run(t.Context())

		source.set("@every 1m")
		time.Sleep(5*time.Minute - time.Second)
		if job := s.Status()[0]; len(runs) != 2 || job.Running || !strings.Contains(job.Error, "broken") || time.Until(job.Next) != time.Second {
			t.Errorf("%d runs, want those of minutes 1 and 3; status %+v", len(runs), job)
		}
		source.set(config.Off)
		time.Sleep(time.Hour)
		if err := s.RunNow(t.Context(), "audit"); err == nil || len(runs) != 3 || !s.Status()[0].Next.IsZero() {
			t.Errorf("%d runs and the error %v, want only RunNow's and its panic", len(runs), err)
		}
	})
}
