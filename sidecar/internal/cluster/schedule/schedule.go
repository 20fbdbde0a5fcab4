// Package schedule runs a node's named jobs at the times that its options give.
package schedule

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"runtime/debug"
	"slices"
	"sync"
	"time"

	"github.com/robfig/cron/v3"

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/config"
)

// Source has the options in force. A *core.Core is one.
type Source interface {
	Config() config.Config
	// Changed returns a channel that is closed when they may next have changed.
	Changed() <-chan struct{}
}

// Job is work that never runs twice at once.
type Job struct {
	Name string
	// When picks the job's cron expression from the options. Empty means config.Off.
	When func(config.Config) string
	Run  func(context.Context) error
}

type job struct {
	Job
	turn chan struct{} // full while the job runs

	// The scheduler's lock guards the rest.
	entry cron.EntryID
	state api.Schedule
}

// Scheduler is safe for concurrent use.
type Scheduler struct {
	source Source
	logger *slog.Logger
	cron   *cron.Cron

	mu   sync.Mutex
	jobs []*job
}

// New returns a scheduler with no jobs.
func New(source Source, logger *slog.Logger) *Scheduler {
	return &Scheduler{source: source, logger: logger, cron: cron.New(cron.WithLogger(cron.DiscardLogger))}
}

// Add adds a job. It comes before Run.
func (s *Scheduler) Add(j Job) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.jobs = append(s.jobs, &job{Job: j, turn: make(chan struct{}, 1), state: api.Schedule{Name: j.Name, When: config.Off}})
}

// Run starts jobs as they come due, until ctx ends and they have returned.
func (s *Scheduler) Run(ctx context.Context) {
	s.cron.Start()
	for ctx.Err() == nil {
		changed := s.source.Changed()
		s.plan(ctx, s.source.Config())
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
	<-s.cron.Stop().Done()
}

func (s *Scheduler) plan(ctx context.Context, cfg config.Config) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, j := range s.jobs {
		when := cmp.Or(j.When(cfg), config.Off)
		if when == j.state.When {
			continue
		}
		s.cron.Remove(j.entry)
		j.entry, j.state.When = 0, when
		if when == config.Off {
			continue
		}
		var err error
		j.entry, err = s.cron.AddFunc(when, func() { s.due(ctx, j) })
		if err != nil {
			j.state.Error = fmt.Sprintf("%q is no schedule: %v", when, err)
		}
	}
}

// due runs a job whose time has come, unless its last run has not ended.
func (s *Scheduler) due(ctx context.Context, j *job) {
	select {
	case j.turn <- struct{}{}:
		if err := s.run(ctx, j); err != nil && ctx.Err() == nil {
			s.logger.Warn("a scheduled job failed", "job", j.Name, "error", err)
		}
	default:
	}
}

// RunNow runs a job, even one that is off, after any run that is under way.
func (s *Scheduler) RunNow(ctx context.Context, name string) error {
	s.mu.Lock()
	jobs := s.jobs
	s.mu.Unlock()
	i := slices.IndexFunc(jobs, func(j *job) bool { return j.Name == name })
	if i < 0 {
		return fmt.Errorf("there is no job %q; rowcast status lists those that there are", name)
	}
	select {
	case jobs[i].turn <- struct{}{}:
		return s.run(ctx, jobs[i])
	case <-ctx.Done():
		return ctx.Err()
	}
}

// run runs a job whose turn the caller has taken, and gives the turn back afterwards.
func (s *Scheduler) run(ctx context.Context, j *job) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("a bug in rowcast: %v", cause)
			s.logger.Error("a job panicked", "job", j.Name, "stack", string(debug.Stack()))
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		j.state.Last, j.state.Error = time.Now(), ""
		if err != nil {
			j.state.Error = err.Error()
		}
		<-j.turn
	}()
	return j.Run(ctx)
}

// Status describes the jobs, in the order of Add.
func (s *Scheduler) Status() []api.Schedule {
	s.mu.Lock()
	defer s.mu.Unlock()
	all := make([]api.Schedule, len(s.jobs))
	for i, j := range s.jobs {
		all[i] = j.state
		all[i].Running, all[i].Next = len(j.turn) > 0, s.cron.Entry(j.entry).Next
	}
	return all
}
