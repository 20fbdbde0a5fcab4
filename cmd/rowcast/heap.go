package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const (
	// memoryLimit makes the collector work harder before a large cut takes the process past 256 MB.
	memoryLimit = 160 << 20

	// Rows pass through a sidecar and little stays, so by default it would collect
	// every few megabytes. Once two collections come within busyGap, the heap may grow
	// by busyRoom between them, until none have for calmAfter.
	busyRoom  = 32 << 20
	busyGap   = time.Second
	calmAfter = 5 * time.Second

	usualPercent = 100
)

// tuneHeap sets the collector up for a sidecar, where the environment has not.
func tuneHeap() {
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(memoryLimit)
	}
	if os.Getenv("GOGC") == "" {
		followCollections(time.AfterFunc(calmAfter, func() {
			debug.SetGCPercent(usualPercent)
			debug.FreeOSMemory()
		}))
	}
}

// followCollections learns of each collection from an object that it frees.
func followCollections(calm *time.Timer) {
	runtime.AddCleanup(new([64]byte), func(last time.Time) {
		if time.Since(last) < busyGap {
			live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
			metrics.Read(live)
			debug.SetGCPercent(busyPercent(live[0].Value.Uint64()))
			calm.Reset(calmAfter)
		}
		followCollections(calm)
	}, time.Now())
}

// busyPercent is the GOGC that leaves a live heap at least busyRoom.
func busyPercent(live uint64) int {
	const leastHeap = 4 << 20 // the runtime scales this by GOGC too
	return max(usualPercent, int(100*busyRoom/max(live, leastHeap)))
}
