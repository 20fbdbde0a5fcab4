package placement

import (
	"flag"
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

// uneven gives the sites demands that differ a thousandfold.
func uneven(seed uint64, sites []Site) []Site {
	random := rand.New(rand.NewPCG(seed, 1))
	for i := range sites {
		sites[i].Demand = math.Pow(1000, random.Float64())
	}
	return sites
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
		t.Logf("%d links dialled by each: median error %.1f%%", links, 100*median)
		if !(median < errorMax) {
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
	host := func(at Point, demand float64) Site { return Site{Point: at, Demand: demand, Host: true} }
	sites := []Site{host(Point{0}, 3), host(Point{1}, 4), {Point: Point{100}, Demand: 5}, host(Point{130}, 0), host(Point{0, 90}, 1)}
	for k, want := range map[int][]int{0: nil, 1: {1}, 2: {1, 3}, 3: {1, 3, 4}, 9: {1, 3, 4, 0}} {
		if got := Place(sites, k); !slices.Equal(got, want) {
			t.Errorf("%d copies go to %v, want %v", k, got, want)
		}
	}
	sites[0].Host, sites[0].Fixed = false, true
	if got := Place(sites, 1); !slices.Equal(got, []int{3}) {
		t.Errorf("a copy beside a fixed one goes to %v, not to the far readers", got)
	}
	if got := Place([]Site{{Host: true}, {Host: true}}, 2); len(got) != 2 {
		t.Errorf("with no demand and no distance, copies go to %v", got)
	}
}

// regions has two sites in the west and two in the east, whose demands are about the same.
func regions(random *rand.Rand, demand float64) (sites []Site) {
	for _, x := range []float64{0, 1, 100, 101} {
		sites = append(sites, Site{Point: Point{x + random.Float64()}, Demand: demand * (1 + random.Float64()/5), Host: true})
	}
	return sites
}

func TestReviseMovesOnlyForAClearSaving(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	if got := Revise(regions(random, 1), 2, []int{0, 1}); !slices.Contains(got, 0) || !slices.Contains(got, 1) {
		t.Errorf("a handful of reads moved the copies to %v", got)
	}
	for _, current := range [][]int{nil, {0}, {0, 1}, {0, 1, 2, 3}} {
		settled := slices.Sorted(slices.Values(Revise(regions(random, 100), 2, current)))
		if len(settled) != 2 || settled[0] > 1 || settled[1] < 2 {
			t.Fatalf("from %v the copies go to %v, not one to each region", current, settled)
		}
		for range 100 {
			if got := slices.Sorted(slices.Values(Revise(regions(random, 100), 2, settled))); !slices.Equal(got, settled) {
				t.Fatalf("noise moved the copies from %v to %v", settled, got)
			}
		}
	}
}

var (
	draws = flag.Int("draws", 2, "how many worlds to compare with greedy placement, for each size and number of copies")
	sizes = flag.Int("nodes", 1000, "the largest of those worlds")
)

func TestLatencyAgainstGreedy(t *testing.T) {
	for n, draws := 1000, *draws; n <= *sizes; n, draws = 4*n, max(draws/4, 2) {
		for _, k := range []int{1, 2, 3, 5, 10, 20} {
			var mean, worst float64
			for seed := range uint64(draws) {
				sites := world(seed+uint64(n), n, 200)
				if seed%2 == 1 {
					sites = uneven(seed, sites)
				}
				ratio := waiting(sites, Place(sites, k)) / waiting(sites, reference(sites, k))
				mean, worst = mean+ratio/float64(draws), max(worst, ratio)
			}
			t.Logf("%d nodes, %d copies, %d draws: %.3f times greedy's latency, and at worst %.3f", n, k, draws, mean, worst)
			if !(worst <= 1.1) {
				t.Fail()
			}
		}
	}
}

func BenchmarkPlace(b *testing.B) {
	for n := 1000; n <= 64000; n *= 4 {
		sites := world(1, n, 500)
		for i, place := range []func([]Site, int) []int{Place, reference} {
			b.Run(fmt.Sprintf("%s/%d", []string{"density", "greedy"}[i], n), func(b *testing.B) {
				var copies []int
				for b.Loop() {
					copies = place(sites, 10)
				}
				b.ReportMetric(waiting(sites, copies)/float64(n), "latency-ms")
				b.ReportMetric(float64(b.Elapsed())/float64(b.N)/(float64(n)*math.Log2(float64(n))), "ns/NlogN")
			})
		}
	}
}
