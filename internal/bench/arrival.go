package bench

import (
	"context"
	"fmt"
	"time"

	"golang.org/x/sys/unix"
)

// A wait for rows gives up after patience, and this much more for each row in the table.
const patiencePerRow = 100 * time.Microsecond

// How closely await pins down a time. Looking more often would take CPU from what is measured.
const bulkPrecision, latencyPrecision = 0.01, 0.05

// await polls until done. A pause is the given fraction of the time since began, so the error in
// the time measured stays within that fraction, and a long wait costs next to no CPU.
func (c *cluster) await(ctx context.Context, began time.Time, fraction float64, done func() (bool, error)) error {
	const pauseMin, pauseMax = 50 * time.Microsecond, 50 * time.Millisecond
	limit := patience + time.Duration(c.rows.Load())*patiencePerRow
	for waiting := time.Now(); time.Since(waiting) < limit; {
		if ok, err := done(); ok || err != nil {
			return err
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		nap(min(max(time.Duration(float64(time.Since(began))*fraction), pauseMin), pauseMax))
	}
	return fmt.Errorf("the rows did not arrive within %v", limit.Round(time.Second))
}

// nap is time.Sleep without the rounding up to a millisecond.
func nap(d time.Duration) {
	timeout := unix.NsecToTimeval(d.Nanoseconds())
	_, _ = unix.Select(0, nil, nil, nil, &timeout) // a signal only makes it shorter
}

// arrival waits until a reader sees the last write of each writer, in a copy that is fit to read.
// A writer's transactions arrive in order, so its last stands for them all; verify checks that.
func (c *cluster) arrival(ctx context.Context, began time.Time, reader *client, writers ...*client) error {
	const checkEvery = time.Second
	checked := time.Now()
	return c.await(ctx, began, bulkPrecision, func() (bool, error) {
		for len(writers) > 0 {
			seen, err := reader.sees(ctx, writers[0].last)
			if err != nil {
				return false, err
			}
			if !seen {
				break
			}
			writers = writers[1:]
		}
		// Asking now and then, even before the rows are there, finds a sidecar that has died.
		if len(writers) > 0 && time.Since(checked) < checkEvery {
			return false, nil
		}
		checked = time.Now()
		whole, err := c.carrier.whole(ctx, reader.site)
		return whole && len(writers) == 0, err
	})
}

// ends connects a writer to the first site and a reader to the second.
func (c *cluster) ends(ctx context.Context) (writer, reader *client, err error) {
	writer, err = c.client(ctx, 0)
	if err != nil {
		return nil, nil, err
	}
	reader, err = c.client(ctx, 1)
	return writer, reader, err
}
