package audit

import (
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

const (
	// parentsMax is about how many parents are in memory at a time, at 8 bytes each.
	parentsMax = 2 << 20
	// candidatesMax is how many children wait for their second look.
	candidatesMax = 100_000
)

// reference is a foreign key, and the search for its orphans.
type reference struct {
	core                        *core.Core
	pace                        pace
	child, parent               auditedTable
	childColumns, parentColumns []int
	// matcher is a made-up table whose key is the foreign key's columns. It gives a child's
	// and a parent's values the same key when the parent's columns would compare them as
	// equal.
	matcher dbadapter.Table

	orphans []api.Orphan
	count   int
}

// findOrphans checks those of a table's foreign keys whose parents replicate.
func findOrphans(ctx context.Context, c *core.Core, child auditedTable, tables []auditedTable, pace pace) (orphans []api.Orphan, count int, err error) {
	for _, fk := range child.def.ForeignKeys {
		i := slices.IndexFunc(tables, func(t auditedTable) bool { return t.def.Name == fk.Parent })
		if i < 0 {
			i = slices.IndexFunc(tables, func(t auditedTable) bool {
				return t.def.Engine == dbadapter.SQLite && strings.EqualFold(t.def.Name, fk.Parent)
			})
		}
		if i < 0 || tables[i].cache {
			continue
		}
		r := &reference{core: c, pace: pace, child: child, parent: tables[i], childColumns: fk.Columns, orphans: orphans}
		if !r.match(fk.ParentColumns) {
			continue
		}
		if err := r.search(ctx); err != nil {
			return nil, 0, err
		}
		orphans, count = r.orphans, count+r.count
	}
	return orphans, count, nil
}

// match pairs the columns. It fails if the parent lacks one, or only computes it.
func (r *reference) match(names []string) bool {
	if len(names) != len(r.childColumns) {
		return false
	}
	for n, name := range names {
		columns := r.parent.def.Columns
		i := slices.IndexFunc(columns, func(c dbadapter.Column) bool { return c.Name == name })
		if i < 0 {
			i = slices.IndexFunc(columns, func(c dbadapter.Column) bool { return strings.EqualFold(c.Name, name) })
		}
		if i < 0 {
			return false
		}
		column := dbadapter.Column{Class: dbadapter.JointClass(&columns[i], &r.child.def.Columns[r.childColumns[n]]), Fold: columns[i].Fold}
		r.parentColumns, r.matcher.Columns, r.matcher.Key = append(r.parentColumns, i), append(r.matcher.Columns, column), append(r.matcher.Key, n)
	}
	return true
}

// hash hashes a row's values in the foreign key's columns. It is zero if one is NULL, since
// such a row refers to nothing.
func (r *reference) hash(row dbadapter.Row, columns []int) uint64 {
	var space [16]dbadapter.Value
	all, values := row.Values(space[:0]), make([]dbadapter.Value, len(columns))
	for n, i := range columns {
		values[n] = dbadapter.Canonical(all[i], r.matcher.Columns[n].Class)
	}
	if key := r.matcher.KeyOf(values); key != "" {
		return max(xxh3.HashString(string(key)), 1)
	}
	return 0
}

func (r *reference) scan(ctx context.Context, t auditedTable, columns []int, visit func(key dbadapter.Key, hash uint64) error) error {
	for cursor, more := []byte(nil), true; more; more = cursor != nil {
		began := time.Now()
		rows, next, err := scan(ctx, r.core, t.name, t.layout, cursor)
		for i := 0; err == nil && i < len(rows); i++ {
			if hash := r.hash(rows[i].Row, columns); hash != 0 {
				err = visit(rows[i].Key, hash)
			}
		}
		cursor = next
		if err != nil {
			return err
		}
		r.pace.rest(ctx, began)
	}
	return nil
}

// search finds the orphans. The hashes of a large parent table do not fit in memory, so it
// divides them into parts and reads both tables once for each.
func (r *reference) search(ctx context.Context) error {
	var rows int64
	err := withTable(ctx, r.core, r.parent.name, r.parent.layout, func(st *store.Store, t *store.Table) (err error) {
		rows, err = st.Rows().Estimate(t)
		return err
	})
	for part, parts := uint64(0), uint64(rows/parentsMax+1); err == nil && part < parts; part++ {
		err = r.searchPart(ctx, func(hash uint64) bool { return hash%parts == part })
	}
	return err
}

func (r *reference) searchPart(ctx context.Context, inPart func(hash uint64) bool) error {
	var parents []uint64
	err := r.scan(ctx, r.parent, r.parentColumns, func(_ dbadapter.Key, hash uint64) error {
		if inPart(hash) {
			parents = append(parents, hash)
		}
		return nil
	})
	if err != nil {
		return err
	}
	slices.Sort(parents)
	candidates := map[dbadapter.Key]uint64{}
	err = r.scan(ctx, r.child, r.childColumns, func(key dbadapter.Key, hash uint64) error {
		if _, found := slices.BinarySearch(parents, hash); !found && inPart(hash) {
			candidates[key] = hash
		}
		if len(candidates) < candidatesMax {
			return nil
		}
		defer clear(candidates)
		return r.confirm(ctx, candidates)
	})
	if err != nil || len(candidates) == 0 {
		return err
	}
	return r.confirm(ctx, candidates)
}

// confirm looks again, since a parent may have come after the first scan, and a
// child may have gone with its parent.
func (r *reference) confirm(ctx context.Context, candidates map[dbadapter.Key]uint64) error {
	missing := map[uint64]bool{}
	for _, hash := range candidates {
		missing[hash] = true
	}
	err := r.scan(ctx, r.parent, r.parentColumns, func(_ dbadapter.Key, hash uint64) error {
		delete(missing, hash)
		return nil
	})
	if err != nil {
		return err
	}
	maps.DeleteFunc(candidates, func(_ dbadapter.Key, hash uint64) bool { return !missing[hash] })
	for keys := range slices.Chunk(slices.Sorted(maps.Keys(candidates)), listedMax) {
		var rows []store.Row
		err := withTable(ctx, r.core, r.child.name, r.child.layout, func(st *store.Store, t *store.Table) (err error) {
			rows, err = st.Rows().Lookup(t, keys)
			return err
		})
		if err != nil {
			return err
		}
		for _, row := range rows {
			if row.Row != nil && r.hash(row.Row, r.childColumns) == candidates[row.Key] {
				r.report(row)
			}
		}
	}
	return nil
}

func (r *reference) report(row store.Row) {
	r.count++
	if len(r.orphans) == listedMax {
		return
	}
	orphan := api.Orphan{Table: r.child.def.Name, Key: core.KeyRow(r.child.def, row.Key), Parent: r.parent.def.Name}
	values := row.Row.Values(nil)
	for _, i := range r.childColumns {
		orphan.Reference = append(orphan.Reference, api.Field{Name: r.child.def.Columns[i].Name, Value: values[i]})
	}
	r.orphans = append(r.orphans, orphan)
}
