package sim

import (
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"
)

var repin = flag.Bool("repin", false, "record the present traces as the pinned ones")

const (
	pinnedSeeds = 200
	pinnedFile  = "testdata/pinned.txt"
)

// A change that is meant to leave behaviour alone must leave every packet, its time,
// and every stored byte as they were.
func TestTracesArePinned(t *testing.T) {
	var got strings.Builder
	for seed := uint64(1); seed <= pinnedSeeds; seed++ {
		result, err := Run(seed, Options{})
		if err != nil {
			t.Fatal(err)
		}
		fmt.Fprintf(&got, "seed %d sent %016x stored %016x\n", seed, result.Hash, result.LedgerHash)
	}
	if *repin {
		if err := os.WriteFile(pinnedFile, []byte(got.String()), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	pinned, err := os.ReadFile(pinnedFile)
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.Lines(got.String()) {
		if !strings.Contains(string(pinned), line) {
			t.Fatalf("this run is not the pinned one: %sIf the protocol or the stored format was meant to change, run this test with -args -repin.", line)
		}
	}
}
