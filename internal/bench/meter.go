package bench

import (
	"context"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// The names of figures that several suites use.
const (
	figureRate = "rate"
	figureTime = "time"
	figureRSS  = "peak RSS"
)

// costs are counters of what a cluster has used. The slices have an entry for each site.
type costs struct {
	sidecarCPU, serverCPU []time.Duration
	driverCPU             time.Duration
	sentBytes, walBytes   int64
	peakRSSBytes          int64 // of the largest sidecar
}

func (c *cluster) costs(ctx context.Context) (costs, error) {
	k := costs{sidecarCPU: make([]time.Duration, len(c.sites)), serverCPU: make([]time.Duration, len(c.sites)), driverCPU: ownCPU()}
	for i, s := range c.sites {
		if s.server != nil && i < 2 { // further sites share these two servers
			k.serverCPU[i] = familyCPU(s.server.pid)
			var wal int64
			if err := s.server.admin.QueryRowContext(ctx, "SELECT (pg_current_wal_insert_lsn() - '0/0')::bigint").Scan(&wal); err != nil {
				return k, err
			}
			k.walBytes += wal
		}
		if s.node == nil || !s.node.Running() {
			continue // the next process will count from zero
		}
		usage := s.node.Usage()
		k.sidecarCPU[i], k.peakRSSBytes = usage.CPU, max(k.peakRSSBytes, usage.PeakRSSBytes)
		status, err := s.status(ctx)
		if err != nil {
			return k, fmt.Errorf("ask node %s for its traffic: %w", s.name, err)
		}
		for _, link := range status.Links {
			for _, traffic := range link.Traffic {
				k.sentBytes += int64(traffic.SentBytes)
			}
		}
	}
	return k, nil
}

// A span is the time and the costs of moving some rows.
type span struct {
	rows          int
	elapsed       time.Duration
	before, after costs
}

// time runs work, which is told when the clock started.
func (c *cluster) time(ctx context.Context, rows int, work func(began time.Time) error) (s span, err error) {
	s.rows = rows
	s.before, err = c.costs(ctx)
	if err != nil {
		return s, err
	}
	began := time.Now()
	if err := work(began); err != nil {
		return s, err
	}
	s.elapsed = time.Since(began)
	s.after, err = c.costs(ctx)
	return s, err
}

func (s span) rate() reading {
	return reading{figureRate, rowsPerSecond, float64(s.rows) / s.elapsed.Seconds()}
}

func (s span) duration() reading { return reading{figureTime, seconds, s.elapsed.Seconds()} }

func (s span) cpu(name string, used time.Duration) reading {
	if runtime.GOOS != "linux" {
		return reading{name, microsPerRow, math.NaN()}
	}
	return reading{name, microsPerRow, used.Seconds() * 1e6 / float64(s.rows)}
}

func (s span) sidecarCPU(name string, site int) reading {
	return s.cpu(name, s.after.sidecarCPU[site]-s.before.sidecarCPU[site])
}

func (s span) bytes(name string, bytes int64) reading {
	return reading{name, bytesPerRow, float64(bytes) / float64(s.rows)}
}

// sent is what all sidecars together sent.
func (s span) sent() reading { return s.bytes("sent", s.after.sentBytes-s.before.sentBytes) }

// peakRSS is unknown, and so left out, where the system does not tell.
func (s span) peakRSS() reading {
	if s.after.peakRSSBytes == 0 {
		return reading{figureRSS, megabytes, math.NaN()}
	}

	return reading{figureRSS, megabytes, inMegabytes(s.after.peakRSSBytes)}
}

// noteSpan notes a run on two nodes, called A and B: its main reading, and then its costs.
func (c *cluster) noteSpan(ctx context.Context, workload string, s span, main reading) error {
	readings := []reading{main}
	for i, letter := range []string{"A", "B"} {
		if c.sites[i].server != nil {
			readings = append(readings, s.cpu("server "+letter, s.after.serverCPU[i]-s.before.serverCPU[i]))
		}
		if !c.setup.native {
			readings = append(readings, s.sidecarCPU("sidecar "+letter, i))
		}
	}
	readings = append(readings, s.cpu("driver", s.after.driverCPU-s.before.driverCPU))
	if c.setup.pairing != sqlitePair {
		readings = append(readings, s.bytes("WAL", s.after.walBytes-s.before.walBytes))
	}
	if !c.setup.native {
		readings = append(readings, s.peakRSS(), s.sent())
		for i, letter := range []string{"A", "B"} {
			stored, err := c.sites[i].storedBytes(ctx)
			if err != nil {
				return fmt.Errorf("measure what rowcast stores: %w", err)
			}
			readings = append(readings, reading{"stored " + letter, bytesPerRow, float64(stored) / float64(max(int64(s.rows), c.rows.Load()))})
		}
	}
	c.note(workload, s.rows, readings...)
	return nil
}

// throughput times write and the arrival of its rows at the reader, and notes the rate.
func (c *cluster) throughput(ctx context.Context, workload string, rows int, reader *client, writers []*client, write func() error) error {
	s, err := c.time(ctx, rows, func(began time.Time) error {
		if err := write(); err != nil {
			return err
		}
		return c.arrival(ctx, began, reader, writers...)
	})
	if err != nil {
		return fmt.Errorf("%s: %w", workload, err)
	}
	return c.noteSpan(ctx, workload, s, s.rate())
}

// ownCPU includes the application's share of SQLite, which runs in this process.
func ownCPU() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // fails only on bad arguments
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// familyCPU is the CPU time of a process and its children, living or ended. It needs Linux's /proc.
func familyCPU(pid int) (total time.Duration) {
	const tick = 10 * time.Millisecond
	const parentField, firstTimeField, timeFields = 1, 11, 4 // counted from after the name
	id := strconv.Itoa(pid)
	paths, _ := filepath.Glob("/proc/[0-9]*/stat") // the pattern is well formed
	for _, path := range paths {
		text, _ := os.ReadFile(path) // the process may have ended
		fields := strings.Fields(string(text[strings.LastIndexByte(string(text), ')')+1:]))
		if len(fields) < firstTimeField+timeFields || fields[parentField] != id && path != "/proc/"+id+"/stat" {
			continue
		}
		for _, field := range fields[firstTimeField:][:timeFields] {
			ticks, _ := strconv.Atoi(field)
			total += time.Duration(ticks) * tick
		}
	}
	return total
}
