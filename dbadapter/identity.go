package dbadapter

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// Column returns the index of the column with that name, or -1. An exact match
// is preferred to one that differs in case.
func (t *Table) Column(name string) int {
	if i := slices.IndexFunc(t.Columns, func(c Column) bool { return c.Name == name }); i >= 0 {
		return i
	}
	return slices.IndexFunc(t.Columns, func(c Column) bool { return strings.EqualFold(c.Name, name) })
}

// Names returns the names of the given columns.
func (t *Table) Names(columns []int) []string {
	names := make([]string, len(columns))
	for i, c := range columns {
		names[i] = t.Columns[c].Name
	}
	return names
}

// ChooseKey sets t.Key: to the named columns if there are any, or else to the
// primary key, or else to the unique index that every node would choose.
func (t *Table) ChooseKey(named []string) error {
	t.Key = nil
	for _, name := range named {
		i := t.Column(name)
		if i < 0 || slices.Contains(t.Key, i) {
			t.Key = nil
			return fmt.Errorf("its key names %q, which is not a column or is named twice; correct key: in the config", name)
		}
		t.Key = append(t.Key, i)
	}
	if t.Key == nil {
		t.Key = t.PrimaryKey
	}
	if len(t.Key) == 0 {
		t.Key = t.bestUniqueIndex()
	}
	if len(t.Key) == 0 {
		return errors.New("it has no primary key or unique index; add one, or name its identifying columns with key: in the config")
	}
	return nil
}

// bestUniqueIndex looks only at columns, since nodes may have named and created
// their indexes differently.
func (t *Table) bestUniqueIndex() []int {
	lower := func(c int) string { return strings.ToLower(t.Columns[c].Name) }
	byName := func(a, b int) int { return cmp.Compare(lower(a), lower(b)) }
	nullable := func(columns []int) int {
		if slices.ContainsFunc(columns, func(c int) bool { return !t.Columns[c].NotNull }) {
			return 1
		}
		return 0
	}
	var best []int
	for _, index := range t.Indexes {
		if !index.Unique {
			continue
		}
		columns := slices.Compact(slices.SortedFunc(slices.Values(index.Columns), byName))
		if best == nil || cmp.Or(
			cmp.Compare(nullable(columns), nullable(best)),
			cmp.Compare(len(columns), len(best)),
			slices.CompareFunc(columns, best, byName)) < 0 {
			best = columns
		}
	}
	return best
}
