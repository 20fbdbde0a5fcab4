package bench

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestMedianAndPercentiles(t *testing.T) {
	var hundred []float64
	for _, i := range rand.Perm(100) {
		hundred = append(hundred, float64(i+1))
	}
	got := []float64{median([]float64{9, 1, 4}), median([]float64{9, 1, 4, 2}), median([]float64{7}),
		percentile(hundred, 50), percentile(hundred, 99), percentile(hundred, 100), percentile([]float64{3, 8}, 99), percentile([]float64{3}, 0)}
	if want := []float64{4, 3, 7, 50, 99, 100, 8, 3}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestNumbersKeepThreeDigits(t *testing.T) {
	for value, want := range map[float64]string{
		0: "0", 0.012345: "0.0123", 2.5: "2.5", 99.96: "100", 999.6: "1,000", 123456.7: "123,457", 1e7: "10,000,000", -123456: "-123,456",
	} {
		if got := number(value); got != want {
			t.Errorf("number(%v) = %s, want %s", value, got, want)
		}
	}
}

func TestVerdicts(t *testing.T) {
	more, less, noAim := Goal{Reach: 0.7, Aim: 1}, Goal{AtMost: true, Reach: 5, Aim: 1}, Goal{AtMost: true, Reach: 1}
	for _, c := range []struct {
		goal  Goal
		value float64
		want  Verdict
	}{
		{more, 0.69, Missed}, {more, 0.7, Reached}, {more, 1.2, AimMet},
		{less, 5.1, Missed}, {less, 5, Reached}, {less, 0.5, AimMet},
		{noAim, 0, Reached}, {noAim, 2, Missed},
	} {
		if got := c.goal.verdict(c.value); got != c.want {
			t.Errorf("%v against %+v: got %s, want %s", c.value, c.goal, got, c.want)
		}
	}
}

// served is the trace of a cluster that carries a load at once, up to capacity rows a second.
func served(l load, capacity, limit float64) trace {
	tr, step, have := trace{load: l}, sampleInterval.Seconds(), int64(0)
	for t := step; t < limit && (have == 0 || !tr.fellBehind()); t += step {
		have = min(l.due(t), have+int64(capacity*step))
		tr.samples = append(tr.samples, sample{t, l.due(t), have, have})
	}
	return tr
}

func TestKneeIsNearTheCapacity(t *testing.T) {
	const capacity = 40_000
	for name, l := range map[string]load{"quadratic": quadraticLoad(1000, 200_000, 6), "exponential": exponentialLoad(1000, 200_000, 6)} {
		if from, to := l.rate(0), l.rate(6); math.Abs(from-1000) > 1 || math.Abs(to-200_000) > 1 {
			t.Errorf("%s: the rate goes from %v to %v", name, from, to)
		}
		tr := served(l, capacity, 18)
		if knee := l.rate(tr.knee().t); !tr.fellBehind() || knee < 0.9*capacity || knee > 1.15*capacity {
			t.Errorf("%s: fell behind %v, from %.0f rows a second; the capacity is %d", name, tr.fellBehind(), knee, capacity)
		}
	}
}

func TestAStallThatPassesIsNoKnee(t *testing.T) {
	tr := served(constantLoad(5000), 40_000, 3)
	for i := 10; i < 20; i++ {
		tr.samples[i].end = tr.samples[9].end
	}
	if lag := tr.worstLag(); lag < 0.45 || lag > 0.51 {
		t.Errorf("a stall of half a second shows as a lag of %v", lag)
	}
	if tr.fellBehind() || tr.knee() != tr.samples[len(tr.samples)-1] {
		t.Errorf("a cluster that caught up has a knee at %+v", tr.knee())
	}
}

func TestRandomKeysAreDistinctAndScattered(t *testing.T) {
	c := &client{random: rand.New(rand.NewPCG(1, 2))}
	all := c.randomKeys(500, 500)
	if slices.IsSorted(all) || !slices.Equal(slices.Sorted(slices.Values(all)), keyRange(1, 500)) {
		t.Errorf("not a shuffle of 1 to 500: %v", all)
	}
	few := slices.Compact(slices.Sorted(slices.Values(c.randomKeys(1000, million))))
	if len(few) != 1000 || few[0] > million/100 || few[999] < million*99/100 {
		t.Errorf("%d distinct keys, from %d to %d", len(few), few[0], few[len(few)-1])
	}
}
