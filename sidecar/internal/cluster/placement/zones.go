package placement

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
	"sort"
)

// densestZones returns a host for each of so many zones, or all hosts if there are
// fewer. It cuts the space into cells of edge D/(8·∛k), where D is the mean distance
// between sites. A zone is a cell and its neighbours. Each turn takes the host nearest
// the middle of the zone with most demand, which is then removed.
func densestZones(sites []Site, k, zones int) (chosen []int) {
	cells := cut(sites, max(meanDistance(sites)/(8*math.Cbrt(float64(k))), lengthMin))
	for i := range cells {
		cells[i].zoneDemand = cells.zoneDemand(i)
	}
	var middle Point
	for len(chosen) < zones {
		// Once no demand is left, the other hosts are those beside the last.
		if zone := cells.densest(); cells[zone].zoneDemand > 0 {
			middle = cells.take(zone)
		}
		host := nearestHost(sites, &middle, chosen)
		if host < 0 {
			break
		}
		chosen = append(chosen, host)
	}
	return chosen
}

// pairsMax is how many pairs give the mean distance to within about one per cent.
const pairsMax = 1 << 13

func meanDistance(sites []Site) float64 {
	n, sum := len(sites), 0.0
	if n*n <= pairsMax {
		for pair := range n * n {
			sum += distance(&sites[pair/n].Point, &sites[pair%n].Point)
		}
		return sum / float64(max(n*(n-1), 1))
	}
	random := rand.New(rand.NewPCG(1, 1))
	for range pairsMax {
		sum += distance(&sites[random.IntN(n)].Point, &sites[random.IntN(n)].Point)
	}
	return sum / pairsMax
}

type cell struct {
	index  [Dimensions]int32
	demand float64
	moment Point // the sum of its sites' points, each times its demand
	// zoneDemand may be too high, once a neighbour's demand has been removed.
	zoneDemand float64
}

// grid is the cells that have sites, in order of index.
type grid []cell

func cut(sites []Site, edge float64) (g grid) {
	at := map[[Dimensions]int32]int{}
	for _, s := range sites {
		var index [Dimensions]int32
		for d, x := range s.Point {
			index[d] = int32(math.Floor(x / edge))
		}
		i, ok := at[index]
		if !ok {
			i, at[index], g = len(g), len(g), append(g, cell{index: index})
		}
		g[i].demand += s.Demand
		for d, x := range s.Point {
			g[i].moment[d] += s.Demand * x
		}
	}
	slices.SortFunc(g, func(a, b cell) int { return slices.Compare(a.index[:], b.index[:]) })
	return g
}

// visitZone visits the cells around an index. Those of g agree in the dimensions before d.
func (g grid) visitZone(around *[Dimensions]int32, d int, visit func(*cell)) {
	if d == Dimensions {
		visit(&g[0])
		return
	}
	g = g[sort.Search(len(g), func(i int) bool { return g[i].index[d] >= around[d]-1 }):]
	for len(g) > 0 && g[0].index[d] <= around[d]+1 {
		end := sort.Search(len(g), func(i int) bool { return g[i].index[d] > g[0].index[d] })
		g[:end].visitZone(around, d+1, visit)
		g = g[end:]
	}
}

func (g grid) zoneDemand(i int) (demand float64) {
	g.visitZone(&g[i].index, 0, func(c *cell) { demand += c.demand })
	return demand
}

// densest recounts only the zones that might beat the best so far.
func (g grid) densest() (best int) {
	order := make([]int, len(g))
	for i := range order {
		order[i] = i
	}
	slices.SortFunc(order, func(a, b int) int { return cmp.Or(cmp.Compare(g[b].zoneDemand, g[a].zoneDemand), a-b) })
	most := -1.0
	for _, i := range order {
		if g[i].zoneDemand <= most {
			break
		}
		g[i].zoneDemand = g.zoneDemand(i)
		if g[i].zoneDemand > most {
			best, most = i, g[i].zoneDemand
		}
	}
	return best
}

// take removes a zone's demand and returns its middle.
func (g grid) take(i int) (middle Point) {
	g.visitZone(&g[i].index, 0, func(c *cell) {
		for d := range middle {
			middle[d] += c.moment[d] / g[i].zoneDemand
		}
		c.demand, c.moment = 0, Point{}
	})
	return middle
}
