package core

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/internal/suggest"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
)

// UserTables lists the user's tables that replicate.
func (s *Session) UserTables() (tables []*store.Table) {
	for _, t := range s.Store().Tables() {
		if !t.IsSystem() && t.Def() != nil {
			tables = append(tables, t)
		}
	}
	return tables
}

// FindTable finds a user's table by its local name or its name in the cluster.
func (s *Session) FindTable(name string) (*store.Table, error) {
	if t := s.Store().Table(name); t != nil && !t.IsSystem() && t.Def() != nil && t.Def().Name == name {
		return t, nil
	}
	if t := s.Store().Table(s.core.Config().SharedTable(name)); t != nil && !t.IsSystem() {
		return t, nil
	}
	if t := s.Store().Table(strings.ToLower(name)); t != nil && !t.IsSystem() {
		return t, nil
	}
	var names []string
	for _, t := range s.UserTables() {
		names = append(names, t.Def().Name)
	}
	if nearest := suggest.Nearest(name, names); nearest != "" {
		return nil, fmt.Errorf("no table %q replicates here; did you mean %q?", name, nearest)
	}
	return nil, fmt.Errorf("no table %q replicates here; rowcast status lists those that do", name)
}

// NamedRow gives a row's values the names that its columns have here.
func NamedRow(t *store.Table, versioned store.VersionedRow) (row api.Row) {
	match := t.Layout().Match(versioned.Layout)
	for j, v := range versioned.Values() {
		field := api.Field{Name: versioned.Layout.Columns[j].Name, Value: v}
		if match[j] >= 0 {
			field.Name = t.Def().Columns[match[j]].Name
		}
		row = append(row, field)
	}
	return row
}

// NamedKey gives a key's values the names of their columns.
func NamedKey(t *store.Table, key dbadapter.Key) api.Row { return KeyRow(t.Def(), key) }

// KeyRow is NamedKey for use outside Core.Do.
func KeyRow(def *dbadapter.Table, key dbadapter.Key) (row api.Row) {
	names := def.Names(def.Key)
	for i, v := range key.Values(nil) {
		if i < len(names) {
			row = append(row, api.Field{Name: names[i], Value: v})
		}
	}
	return row
}

// RowKey is the key by which the cluster knows the row that has these values here.
func (s *Session) RowKey(t *store.Table, values []dbadapter.Value) (dbadapter.Key, error) {
	return s.aliases.ClusterKey(s.ctx, t.Def(), t.Def().KeyOf(values))
}

// ParseKey reads what a person typed for each column of a key, as the values that the table
// would store.
func ParseKey(t *store.Table, texts []string) ([]dbadapter.Value, error) {
	def := t.Def()
	if len(texts) != len(def.Key) {
		return nil, fmt.Errorf("the key of table %q is (%s), so it takes %d values, not %d", def.Name, strings.Join(def.Names(def.Key), ", "), len(def.Key), len(texts))
	}
	values := make([]dbadapter.Value, len(texts))
	for i, text := range texts {
		column := &def.Columns[def.Key[i]]
		values[i] = dbadapter.TextValue(text)
		if def.Engine == dbadapter.Postgres {
			var err error
			values[i], err = dbadapter.Translate(values[i], &dbadapter.Column{}, column, def.Engine)
			if err != nil {
				return nil, fmt.Errorf("key column %s: %w", column.Name, err)
			}
		} else if column.Class == dbadapter.ClassText || column.Class == dbadapter.ClassUUID {
			continue
		} else if n, err := strconv.ParseInt(text, 10, 64); err == nil {
			values[i] = dbadapter.IntValue(n)
		} else if f, err := strconv.ParseFloat(text, 64); err == nil && strings.ContainsAny(text, "0123456789") {
			values[i] = dbadapter.FloatValue(f)
		}
	}
	return values, nil
}
