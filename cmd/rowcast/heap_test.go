package main

import "testing"

func TestABusyHeapGetsItsRoomAndNeverLessThanUsual(t *testing.T) {
	for live, want := range map[uint64]int{0: 800, 1 << 20: 800, 16 << 20: 200, 100 << 20: 100} {
		if got := busyPercent(live); got != want {
			t.Errorf("GOGC for %d bytes is %d, want %d", live, got, want)
		}
	}
}
