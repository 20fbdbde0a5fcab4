// Package placement gives nodes coordinates whose distances estimate round
// trips, and places copies where demand is densest. It is pure.
package placement

import (
	"math"
	"math/rand/v2"
	"slices"
	"time"
)

// Dimensions is that of the space.
const Dimensions = 6

// Point is a node's coordinates, in milliseconds.
type Point [Dimensions]float64

// Estimate is the round trip between two nodes.
func Estimate(a, b Point) time.Duration {
	return time.Duration(distance(&a, &b) * float64(time.Millisecond))
}

func distance(a, b *Point) float64 {
	sum := 0.0
	for i := range a {
		sum += (a[i] - b[i]) * (a[i] - b[i])
	}
	return math.Sqrt(sum)
}

// Measurement is the round trip between two nodes, given by their indexes.
type Measurement struct {
	A, B      int
	RoundTrip time.Duration
}

const (
	// Each node is also placed by its distance from up to landmarksMax landmark nodes. With links
	// alone, nodes that are far apart could end up at nearby points.
	landmarksMax = 16
	// detourWeight is how much a path over several links counts beside a measured round trip.
	detourWeight = 0.02
	sweeps       = 100
	// lengthMin, in milliseconds, keeps relative errors finite.
	lengthMin = 0.01
)

// spring pulls a node to a distance from another.
type spring struct {
	to             int
	length, weight float64
}

// newSpring weighs by 1/length², which makes its squared error a relative one.
func newSpring(to int, length, weight float64) spring {
	return spring{to, length, weight / (length * length)}
}

// Embed finds coordinates for so many nodes that minimise the squared relative
// error of the measurements. Only nodes that measurements connect can be compared.
func Embed(nodes int, measured []Measurement) []Point {
	links := make([][]spring, nodes)
	for _, m := range measured {
		length := max(float64(m.RoundTrip)/float64(time.Millisecond), lengthMin)
		links[m.A] = append(links[m.A], newSpring(m.B, length, 1))
		links[m.B] = append(links[m.B], newSpring(m.A, length, 1))
	}
	springs := make([][]spring, nodes)
	points, random := make([]Point, nodes), rand.New(rand.NewPCG(1, 1))
	for i := range points {
		springs[i] = slices.Clone(links[i])
		for d := range Dimensions {
			points[i][d] = random.Float64() * lengthMin
		}
	}
	for n, landmark := range random.Perm(nodes)[:min(nodes, landmarksMax)] {
		for i, length := range pathLengths(links, landmark) {
			if math.IsInf(length, 1) {
				continue
			}
			points[i][n%Dimensions] += length / 4 // a start that has near nodes together
			if i != landmark {
				springs[i] = append(springs[i], newSpring(landmark, length, detourWeight))
				springs[landmark] = append(springs[landmark], newSpring(i, length, detourWeight))
			}
		}
	}
	for range sweeps {
		for i := range points {
			points[i] = relax(points, i, springs[i])
		}
	}
	return points
}

// relax is one step of stress majorization, which never raises the error.
func relax(points []Point, node int, springs []spring) (next Point) {
	from, total := &points[node], 0.0
	for _, s := range springs {
		total += s.weight
	}
	for _, s := range springs {
		anchor := &points[s.to]
		stretch := s.length / max(distance(from, anchor), 1e-9)
		for d := range next {
			next[d] += s.weight / total * (anchor[d] + stretch*(from[d]-anchor[d]))
		}
	}
	return next
}

// pathLengths gives the shortest way from one node to each.
func pathLengths(links [][]spring, from int) []float64 {
	lengths := slices.Repeat([]float64{math.Inf(1)}, len(links))
	lengths[from] = 0
	for todo := []int{from}; len(todo) > 0; todo = todo[1:] {
		for _, link := range links[todo[0]] {
			if length := lengths[todo[0]] + link.length; length < lengths[link.to] {
				lengths[link.to], todo = length, append(todo, link.to)
			}
		}
	}
	return lengths
}
