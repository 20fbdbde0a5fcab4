package placement

import (
	"math"
	"slices"
)

// Site is a node that reads a table, may hold a copy of it, or both.
type Site struct {
	Point
	// Demand is how many rows it has read lately.
	Demand float64
	// Host says that it may be given a copy, and Fixed that it has one in any case.
	Host, Fixed bool
}

const (
	// Density alone would spend copies on zones next to each other, and leave a far
	// region without. So there are this many zones to choose from for each copy, and a few more.
	zonesPerCopy, zonesSpare = 3, 8
	// centringRounds is how often each copy moves towards the sites that it serves.
	centringRounds = 3
)

// Place chooses hosts for k copies beside the fixed ones, or all hosts if there are
// fewer, and returns their indexes. It finds the zones of densest demand, keeps the k
// that lower the latency most, and centres each copy among its readers.
func Place(sites []Site, k int) []int {
	if k <= 0 || len(sites) == 0 {
		return nil
	}
	all := k + len(fixedSites(sites))
	copies := greedy(sites, densestZones(sites, all, zonesPerCopy*all+zonesSpare), k)
	for range centringRounds {
		if !centre(sites, copies) {
			break
		}
	}
	return copies
}

// A move must save this share of all the waiting, and this many milliseconds of it.
const savingShareMin, savingMin = 0.2, 1000

// Revise is Place for copies that exist. They stay where they are, as far as their
// number allows, unless a move saves enough to be no noise.
func Revise(sites []Site, k int, current []int) []int {
	kept := greedy(sites, current, k)
	if len(kept) < k {
		with := slices.Clone(sites)
		for _, i := range kept {
			with[i].Host, with[i].Fixed = false, true
		}
		kept = append(kept, Place(with, k-len(kept))...)
	}
	best, now := Place(sites, k), waiting(sites, kept)
	if now-waiting(sites, best) >= max(savingShareMin*now, savingMin) {
		return best
	}
	return kept
}

// waiting is the sum, over all demand, of the distance to the nearest copy.
func waiting(sites []Site, copies []int) (sum float64) {
	_, lengths := nearestCopies(sites, copies)
	for i := range sites {
		sum += sites[i].Demand * lengths[i]
	}
	return sum
}

func fixedSites(sites []Site) (fixed []int) {
	for i := range sites {
		if sites[i].Fixed {
			fixed = append(fixed, i)
		}
	}
	return fixed
}

// nearestCopies gives each site's nearest copy, which may be a fixed one, and how far that is.
func nearestCopies(sites []Site, copies []int) (nearest []int, lengths []float64) {
	nearest, lengths = make([]int, len(sites)), slices.Repeat([]float64{math.Inf(1)}, len(sites))
	for _, c := range append(fixedSites(sites), copies...) {
		for i := range sites {
			if d := distance(&sites[i].Point, &sites[c].Point); d < lengths[i] {
				nearest[i], lengths[i] = c, d
			}
		}
	}
	return nearest, lengths
}

// nearestHost is -1 if all are taken.
func nearestHost(sites []Site, to *Point, taken []int) int {
	best, least := -1, math.Inf(1)
	for i := range sites {
		if !sites[i].Host {
			continue
		}
		if d := distance(&sites[i].Point, to); d < least && !slices.Contains(taken, i) {
			best, least = i, d
		}
	}
	return best
}

// greedy gives each copy to the candidate that lowers the waiting most, or to the first of several that do.
func greedy(sites []Site, candidates []int, k int) (chosen []int) {
	_, lengths := nearestCopies(sites, nil)
	for range min(k, len(candidates)) {
		best, least := 0, math.Inf(1)
		for _, c := range candidates {
			if slices.Contains(chosen, c) {
				continue
			}
			sum := 0.0
			for i := range sites {
				sum += sites[i].Demand * min(lengths[i], distance(&sites[i].Point, &sites[c].Point))
			}
			if sum < least {
				best, least = c, sum
			}
		}
		for i := range sites {
			lengths[i] = min(lengths[i], distance(&sites[i].Point, &sites[best].Point))
		}
		chosen = append(chosen, best)
	}
	return chosen
}

// centre moves each copy to the host nearest the median of its readers, if that serves
// them better. It reports whether any moved.
func centre(sites []Site, copies []int) (moved bool) {
	nearest, _ := nearestCopies(sites, copies)
	readers := map[int][]Site{}
	for i, c := range nearest {
		readers[c] = append(readers[c], Site{Point: sites[i].Point, Demand: sites[i].Demand})
	}
	for n, c := range copies {
		middle := median(readers[c])
		host := nearestHost(sites, &middle, copies)
		if host >= 0 && waitingAt(readers[c], &sites[host].Point) < waitingAt(readers[c], &sites[c].Point) {
			copies[n], moved = host, true
		}
	}
	return moved
}

func waitingAt(readers []Site, at *Point) (sum float64) {
	for i := range readers {
		sum += readers[i].Demand * distance(&readers[i].Point, at)
	}
	return sum
}

// median is about the point with the least waiting, by Weiszfeld's iteration from the mean.
func median(readers []Site) (middle Point) {
	const steps = 6
	for step := range steps {
		var sum Point
		total := 0.0
		for i := range readers {
			weight := readers[i].Demand
			if step > 0 {
				weight /= max(distance(&readers[i].Point, &middle), lengthMin)
			}
			for d := range sum {
				sum[d] += weight * readers[i].Point[d]
			}
			total += weight
		}
		if total == 0 {
			break
		}
		for d := range middle {
			middle[d] = sum[d] / total
		}
	}
	return middle
}
