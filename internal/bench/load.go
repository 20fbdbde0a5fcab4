package bench

import (
	"context"
	"math"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	sampleInterval = 50 * time.Millisecond
	// A paced writer commits this many rows at a time, and batchRows once that many are due.
	pacedRows = 100
	// A cluster keeps up while its lag is within lagCalm, and has fallen behind at lagLost.
	lagCalm, lagLost = 0.15, 1.0 // seconds
)

// A load says how many rows are due by a time, in seconds from its start.
type load func(t float64) float64

func constantLoad(rate float64) load { return func(t float64) float64 { return rate * t } }

// quadraticLoad has the rate from at the start, and the rate to after ramp seconds.
func quadraticLoad(from, to, ramp float64) load {
	return func(t float64) float64 { return from*t + (to-from)*t*t*t/(3*ramp*ramp) }
}

// exponentialLoad is like quadraticLoad, but its rate doubles at even intervals.
func exponentialLoad(from, to, ramp float64) load {
	k := math.Log(to/from) / ramp
	return func(t float64) float64 { return from * math.Expm1(k*t) / k }
}

func (l load) rate(t float64) float64 {
	const step = 1e-6
	return (l(t+step) - l(t)) / step
}

// due counts whole transactions only.
func (l load) due(t float64) int64 { return int64(l(t)) / pacedRows * pacedRows }

// lag is for how long the first row beyond have has been due at time t.
func (l load) lag(t float64, have int64) float64 {
	early, late := 0.0, t
	for range 30 {
		if middle := (early + late) / 2; l.due(middle) > have {
			late = middle
		} else {
			early = middle
		}
	}
	return t - late
}

// A sample counts rows at one moment of a paced run.
type sample struct {
	t                    float64
	written, middle, end int64
}

// A trace is a paced run, up to the moment when its writer stopped.
type trace struct {
	load    load
	samples []sample
}

func (tr trace) lag(i int) float64 {
	s := tr.samples[i]
	return tr.load.lag(s.t, min(s.middle, s.end))
}

func (tr trace) worstLag() (worst float64) {
	for i := range tr.samples {
		worst = max(worst, tr.lag(i))
	}
	return worst
}

func (tr trace) fellBehind() bool { return tr.lag(len(tr.samples)-1) >= lagLost }

// knee is the sample from which the lag grew and never came back.
func (tr trace) knee() sample {
	i := len(tr.samples) - 1
	for i > 0 && tr.lag(i) > lagCalm {
		i--
	}
	// The growth began before it crossed the line.
	for i > 0 && tr.lag(i-1) < tr.lag(i) {
		i--
	}
	return tr.samples[i]
}

func (tr trace) chart(title string) Chart {
	series := []Series{{Name: "due", Reference: true}, {Name: "written"}, {Name: "middle node"}, {Name: "end node"}}
	for _, s := range tr.samples {
		for i, rows := range []int64{tr.load.due(s.t), s.written, s.middle, s.end} {
			series[i].Points = append(series[i].Points, [2]float64{math.Round(s.t*1e3) / 1e3, float64(rows)})
		}
	}
	return Chart{Title: title, XLabel: "seconds", YLabel: "rows", Series: series}
}

// pace inserts rows as they fall due, and samples what has reached two readers. It ends once
// the time is up or stop, which may be nil, says so.
func (c *cluster) pace(ctx context.Context, l load, limit time.Duration, writer, middle, end *client, stop func(trace) bool) (trace, error) {
	tr, base, began := trace{load: l}, c.rows.Load(), time.Now()
	group, ctx := errgroup.WithContext(ctx)
	sampled := make(chan struct{})
	group.Go(func() error {
		defer close(sampled)
		for over := false; !over; {
			if err := sleep(ctx, sampleInterval); err != nil {
				return err
			}
			s := sample{t: time.Since(began).Seconds()}
			for reader, have := range map[*client]*int64{middle: &s.middle, end: &s.end} {
				// Keys count up and arrive in order, so the greatest is the count.
				if err := reader.conn.QueryRowContext(ctx, "SELECT coalesce(max(id), 0) - $1 FROM kv", base).Scan(have); err != nil {
					return err
				}
			}
			s.written = c.rows.Load() - base
			tr.samples = append(tr.samples, s)
			over = s.t >= limit.Seconds() || stop != nil && stop(tr)
		}
		return nil
	})
	group.Go(func() error { return c.writeAsDue(ctx, l, began, writer, sampled) })
	err := group.Wait()
	return tr, err
}

func (c *cluster) writeAsDue(ctx context.Context, l load, began time.Time, writer *client, stop <-chan struct{}) error {
	const glance = 2 * time.Millisecond
	for base := c.rows.Load(); ; {
		rows := int(base + l.due(time.Since(began).Seconds()) - c.rows.Load())
		wait := glance
		if rows > 0 {
			wait = 0
			if rows < batchRows {
				rows = pacedRows
			}
			if err := writer.insert(ctx, c.rows.Load()+1, min(rows, batchRows)); err != nil {
				return err
			}
		}
		select {
		case <-stop:
			return nil
		default:
			time.Sleep(wait)
		}
	}
}
