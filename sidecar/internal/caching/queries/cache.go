package queries

import (
	"container/list"
	"reflect"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

const (
	// entryBytes and rowBytes are about what Go adds to an entry and to each of its rows.
	entryBytes, rowBytes = 400, 32
	// widerMax bounds how many results of one family are searched for one that contains the
	// answer.
	widerMax = 64
)

// cache keeps results, evicting the least recently used. It is not safe for concurrent use.
type cache struct {
	generations map[string]*generation // by the query's name
	recent      list.List              // of *entry, the last used first
	bytes       int
}

// generation is the cached results of one query that share a watch. They are all dropped when
// it reports a change.
type generation struct {
	name    string
	shape   shape
	basis   basis
	entries map[string]*entry   // by arguments
	wider   map[string][]*entry // by family: the latest that are complete
	// links are those that the node had when it asked. Any of them may be the way to the
	// origin, so the generation is dropped when one ends.
	links []*core.Peer
	// stop, if not nil, ends the watch on the basis.
	stop func()
}

type entry struct {
	generation  *generation
	key, family string
	args        []dbadapter.Value
	rows        []dbadapter.Row
	bytes       int
	place       *list.Element
}

// lookup returns an empty source if it has no answer.
func (c *cache) lookup(r request) (_ shape, rows []dbadapter.Row, source string) {
	g := c.generations[r.Name]
	if g == nil {
		return shape{}, nil, ""
	}
	args, err := parseArgs(g.shape.Params, r.Params)
	if err != nil {
		return shape{}, nil, "" // the origin words the refusal
	}
	if e := g.entries[string(dbadapter.NewRow(args...))]; e != nil {
		c.recent.MoveToFront(e.place)
		return g.shape, e.rows, api.QueryFromCache
	}
	for _, e := range slices.Backward(g.wider[family(g.shape.Narrowing, args)]) {
		if rows, ok := narrow(g.shape.Narrowing.Bounds, e, args); ok {
			c.recent.MoveToFront(e.place)
			return g.shape, rows, api.QueryFromContained
		}
	}
	return shape{}, nil, ""
}

// store keeps an answer. If that begins a generation, the caller must watch its basis, and
// drop it as soon as that changes or the watch fails.
func (c *cache) store(r request, a answer, bytesMax int) (begun *generation) {
	args, err := parseArgs(a.Shape.Params, r.Params)
	if err != nil || a.Uncached != "" {
		return nil
	}
	g := c.generations[r.Name]
	if g != nil && g.basis.Origin == a.Basis.Origin && a.Basis.Clock < g.basis.Clock {
		// This answer is older than the generation's watch, which would not report the changes
		// in between.
		return nil
	}
	if g == nil || !g.admits(a) {
		c.drop(g)
		g = &generation{name: r.Name, shape: a.Shape, basis: a.Basis, entries: map[string]*entry{}, wider: map[string][]*entry{}}
		c.generations[r.Name], begun = g, g
	}
	n := g.shape.Narrowing
	e := &entry{generation: g, key: string(dbadapter.NewRow(args...)), family: family(n, args), args: args, rows: a.Rows}
	e.bytes = entryBytes + 3*len(e.key)
	for _, row := range e.rows {
		e.bytes += rowBytes + len(row)
	}
	if g.entries[e.key] != nil || e.bytes > bytesMax {
		return begun
	}
	g.entries[e.key], e.place, c.bytes = e, c.recent.PushFront(e), c.bytes+e.bytes
	if len(n.Bounds) > 0 && (n.Limit == 0 || len(e.rows) < n.Limit) {
		wider := append(g.wider[e.family], e)
		g.wider[e.family] = slices.Delete(wider, 0, max(len(wider)-widerMax, 0))
	}
	for c.bytes > bytesMax {
		c.evict(c.recent.Back().Value.(*entry))
	}
	return begun
}

// admits reports whether an answer may join the generation: the watch covers its tables, and
// the answer shows no change that the watch is about to report.
func (g *generation) admits(a answer) bool {
	return a.Basis.Origin == g.basis.Origin && a.Changed <= g.basis.Clock && reflect.DeepEqual(a.Shape, g.shape) &&
		!slices.ContainsFunc(a.Basis.Tables, func(table string) bool { return !slices.Contains(g.basis.Tables, table) })
}

func (c *cache) evict(e *entry) {
	g := e.generation
	c.recent.Remove(e.place)
	c.bytes -= e.bytes
	delete(g.entries, e.key)
	g.wider[e.family] = slices.DeleteFunc(g.wider[e.family], func(other *entry) bool { return other == e })
	if len(g.wider[e.family]) == 0 {
		delete(g.wider, e.family)
	}
}

// drop ends a generation, unless it is nil or has ended.
func (c *cache) drop(g *generation) {
	if g == nil || c.generations[g.name] != g {
		return
	}
	delete(c.generations, g.name)
	for _, e := range g.entries {
		c.evict(e)
	}
	if g.stop != nil {
		g.stop()
	}
}
