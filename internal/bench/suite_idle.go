package bench

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"time"
)

func init() {
	register(suite{name: "idle", about: "memory and CPU of an idle node, and the first write after the silence",
		set: setTargets, order: 25, native: true, run: runIdle})
}

const firstWrite = "first write"

// An idler is a cluster that has carried a few rows and now waits.
type idler struct {
	*cluster
	writer, reader *client
	since          time.Time
	cpu            [2]time.Duration // of its sidecars at that time
	idle           []reading
}

// runIdle lets all runs of all setups share one silence.
func runIdle(ctx context.Context, r *runner) (err error) {
	quiet := cmp.Or(r.options.Quiet, time.Minute)
	var idlers []*idler
	defer func() {
		for _, i := range idlers {
			err = cmp.Or(err, i.close(ctx))
		}
	}()
	err = r.each(ctx, func(s setup) error {
		c, err := r.newCluster(ctx, s, plan{})
		if err != nil {
			return err
		}
		i := &idler{cluster: c}
		idlers = append(idlers, i)
		return i.warmUp(ctx)
	})
	if err != nil || len(r.setups) == 0 {
		return err
	}
	fmt.Fprintf(r.options.Progress, "%-12s waiting for %v\n", r.out.Name, quiet)
	for _, i := range idlers {
		i.fallSilent()
	}
	if err := sleep(ctx, quiet); err != nil {
		return err
	}
	for _, i := range idlers {
		i.measureSilence()
	}
	err = r.once(ctx, func(s setup) error {
		for _, i := range idlers {
			if i.setup == s {
				if err := cmp.Or(i.wake(ctx), r.accept(ctx, i.cluster)); err != nil {
					return err
				}
			}
		}
		return nil
	})
	for _, s := range r.rowcastSetups() {
		r.judge(Goal{Measure: "First write after " + seconds.format(quiet.Seconds()) + " of silence", Unit: milliseconds, AtMost: true, Reach: 100, Aim: 20},
			s, r.median(firstWrite, s, figureTime))
		r.judge(Goal{Measure: "Idle node, memory", Unit: megabytes, AtMost: true, Reach: 40, Aim: 20}, s, r.median(firstWrite, s, "idle RSS"))
		r.judge(Goal{Measure: "Idle node, share of a core", Unit: percentOfCore, AtMost: true, Reach: 1}, s, r.median(firstWrite, s, "idle CPU"))
	}
	return err
}

func (i *idler) warmUp(ctx context.Context) (err error) {
	i.writer, i.reader, err = i.ends(ctx)
	if err != nil {
		return err
	}
	_, err = i.delays(ctx, i.writer, i.reader, warmUpCommits)
	return err
}

func (i *idler) fallSilent() {
	i.since = time.Now()
	for n, s := range i.sites {
		if s.node != nil {
			i.cpu[n] = s.node.Usage().CPU
		}
	}
}

// measureSilence takes the costlier of the two sidecars. It asks them nothing, which might wake them.
func (i *idler) measureSilence() {
	var rssBytes int64
	var cpu time.Duration
	for n, s := range i.sites {
		if s.node != nil {
			usage := s.node.Usage()
			rssBytes, cpu = max(rssBytes, usage.RSSBytes), max(cpu, usage.CPU-i.cpu[n])
		}
	}
	if rssBytes > 0 {
		i.idle = []reading{
			{"idle RSS", megabytes, inMegabytes(rssBytes)},
			{"idle CPU", percentOfCore, 100 * cpu.Seconds() / time.Since(i.since).Seconds()},
		}
	}
}

func (i *idler) wake(ctx context.Context) error {
	// The runs must not all meet a slow poll at the same point of its cycle.
	const jitter = 250 * time.Millisecond
	if err := sleep(ctx, rand.N(jitter)); err != nil {
		return err
	}
	delays, err := i.delays(ctx, i.writer, i.reader, 1)
	if err == nil {
		i.note(firstWrite, 1, append([]reading{{figureTime, milliseconds, delays[0]}}, i.idle...)...)
	}
	return err
}
