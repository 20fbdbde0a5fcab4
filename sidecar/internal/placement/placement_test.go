package placement

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

// world scatters sites around 40 cities, the nth of which has 1/n of the first's.
// The cities lie in a space that is wide in two dimensions, as the Internet's is.
func world(seed uint64, n, hosts int) []Site {
	random := rand.New(rand.NewPCG(seed, 0))
	cities := make([]Point, 40)
	for i := range cities {
		for d, width := range (Point{200, 120, 30, 20, 10, 10}) {
			cities[i][d] = random.Float64() * width
		}
	}
	sites := make([]Site, n)
	for i := range sites {
		sites[i] = Site{Point: cities[int(math.Pow(41, random.Float64()))-1], Demand: 1, Host: i < hosts}
		for d := range Dimensions {
			sites[i].Point[d] += 2 * random.NormFloat64()
		}
	}
	return sites
}

// reference is greedy placement among all hosts.
func reference(sites []Site, k int) []int {
	var hosts []int
	for i, s := range sites {
		if s.Host {
			hosts = append(hosts, i)
		}
	}
	return greedy(sites, hosts, k)
}

func meanLatency(sites []Site, copies []int) float64 {
	var sum, demand float64
	for _, s := range sites {
		least := math.Inf(1)
		for _, c := range copies {
			least = min(least, distance(&s.Point, &sites[c].Point))
		}
		sum, demand = sum+s.Demand*least, demand+s.Demand
	}
	return sum / demand
}

func TestEmbedEstimatesPairsThatWereNotMeasured(t *testing.T) {
	for links, errorMax := range map[int]float64{3: 0.3, 12: 0.1} {
		sites, random := world(1, 60, 0), rand.New(rand.NewPCG(2, 0))
		var measured []Measurement
		for a := range sites {
			for range links {
				b := (a + 1 + random.IntN(len(sites)-1)) % len(sites)
				measured = append(measured, Measurement{a, b, Estimate(sites[a].Point, sites[b].Point)})
			}
		}
		points := Embed(len(sites), measured)
		var errs []float64
		for a := range sites {
			for b := range a {
				errs = append(errs, math.Abs(distance(&points[a], &points[b])/distance(&sites[a].Point, &sites[b].Point)-1))
			}
		}
		slices.Sort(errs)
		median := errs[len(errs)/2]
		if t.Logf("%d links dialled by each: median error %.1f%%", links, 100*median); !(median < errorMax) {
			t.Fail()
		}
	}
}

func TestEmbedKeepsShortLinksBesideLongOnes(t *testing.T) {
	measured := []Measurement{{0, 1, time.Millisecond}, {1, 2, 200 * time.Millisecond}, {0, 2, 230 * time.Millisecond}}
	points := Embed(4, measured)
	for _, m := range measured {
		if got := Estimate(points[m.A], points[m.B]); !(math.Abs(float64(got)/float64(m.RoundTrip)-1) < 0.1) {
			t.Errorf("%v is estimated at %s", m, got)
		}
	}
}

func TestPlace(t *testing.T) {
	sites := []Site{{Point{0}, 3, true}, {Point{1}, 4, true}, {Point{100}, 5, false}, {Point{130}, 0, true}, {Point{0, 90}, 1, true}}
	for k, want := range map[int][]int{0: nil, 1: {1}, 2: {1, 3}, 3: {1, 3, 4}, 9: {1, 3, 4, 0}} {
		if got := Place(sites, k); !slices.Equal(got, want) {
			t.Errorf("%d copies go to %v, want %v", k, got, want)
		}
	}
	if got := Place([]Site{{Host: true}, {Host: true}}, 2); len(got) != 2 {
		t.Errorf("with no demand and no distance, copies go to %v", got)
	}
}

func TestLatencyAgainstGreedy(t *testing.T) {
	const worlds = 10
	var zones, refined float64
	for seed := range uint64(worlds) {
		sites := world(seed, 1000, 200)
		best := meanLatency(sites, reference(sites, 10))
		zones += meanLatency(sites, Place(sites, 10)) / best / worlds
		refined += meanLatency(sites, Refined(sites, 10)) / best / worlds
	}
	if t.Logf("times greedy's latency: zones %.3f, refined %.3f", zones, refined); zones > 1.2 || refined > 1.1 {
		t.Fail()
	}
}

func BenchmarkPlace(b *testing.B) {
	for n := 1000; n <= 64000; n *= 4 {
		sites := world(1, n, 500)
		for i, place := range []func([]Site, int) []int{Place, Refined, reference} {
			b.Run(fmt.Sprintf("%s/%d", []string{"zones", "refined", "greedy"}[i], n), func(b *testing.B) {
				var copies []int
				for b.Loop() {
					copies = place(sites, 10)
				}
				b.ReportMetric(meanLatency(sites, copies), "latency-ms")
				b.ReportMetric(float64(b.Elapsed())/float64(b.N)/(float64(n)*math.Log2(float64(n))), "ns/NlogN")
			})
		}
	}
}
