package doctor

import (
	"fmt"
	"slices"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/ids"
)

// tableHazards are those that show in a table's description, whatever its engine.
func tableHazards(cfg config.Config, t *dbadapter.Table, all []*dbadapter.Table) []string {
	return slices.Concat(cached(cfg, t), generatedIDs(cfg, t), uniqueIndexes(t), foreignKeys(t, all), foreignTypes(t))
}

func cached(cfg config.Config, t *dbadapter.Table) []string {
	settings := cfg.Table(t.Name)
	if !settings.MayCache() {
		return nil
	}
	return []string{fmt.Sprintf("strategy %s: plain SQL on this node may see only part of the table, and its constraints and generated ids know only that part; "+
		"read rows with GET /v1/tables/%s/rows/KEY, and give new rows their keys yourself", settings.Strategy, t.Name)}
}

func columnList(t *dbadapter.Table, columns []int) string {
	return strings.Join(t.Names(columns), ", ")
}

func generatedIDs(cfg config.Config, t *dbadapter.Table) []string {
	generated := ids.Generated(t)
	if len(generated) == 0 || t.Engine == dbadapter.Postgres && cfg.IDs == config.IDsStride {
		return nil
	}
	remedy := "set ids: stride on every PostgreSQL node, or use UUIDs"
	if t.Engine == dbadapter.SQLite {
		remedy = "SQLite cannot stride its ids, so " + ids.SQLiteRemedy
	}
	return []string{fmt.Sprintf("generated ids (%s): two nodes that insert at once may draw the same id, and one row then goes to the conflict log; %s",
		columnList(t, generated), remedy)}
}

func uniqueIndexes(t *dbadapter.Table) (hazards []string) {
	uniques := [][]int{t.PrimaryKey}
	for _, index := range t.Indexes {
		if index.Unique {
			uniques = append(uniques, index.Columns)
		}
	}
	for _, columns := range uniques {
		// Two rows with different keys cannot clash in an index that has the whole key.
		if len(columns) > 0 && slices.ContainsFunc(t.Key, func(c int) bool { return !slices.Contains(columns, c) }) {
			hazards = append(hazards, fmt.Sprintf("second unique index (%s): if two nodes give one value to different rows, the earlier row is deleted everywhere "+
				"and kept in the conflict log; write such values on one node, or make them the identity with key: in the config", columnList(t, columns)))
		}
	}
	return hazards
}

func foreignKeys(t *dbadapter.Table, all []*dbadapter.Table) (hazards []string) {
	acts := func(a dbadapter.Action) bool { return a != dbadapter.NoAction && a != dbadapter.Restrict }
	var cascading []string
	for _, key := range t.ForeignKeys {
		if (acts(key.OnDelete) || acts(key.OnUpdate)) && !slices.Contains(cascading, key.Parent) {
			cascading = append(cascading, key.Parent)
		}
		// A table that does not replicate has been given no Key.
		if slices.ContainsFunc(all, func(p *dbadapter.Table) bool { return strings.EqualFold(p.Name, key.Parent) && len(p.Key) == 0 }) {
			hazards = append(hazards, fmt.Sprintf("it refers to %s, which does not replicate, so its rows may be orphans on other nodes; replicate both tables, or neither", key.Parent))
		}
	}
	if cascading != nil {
		hazards = append(hazards, fmt.Sprintf("cascades from %s run only on the node of the write, so a row added meanwhile on another is left an orphan; "+
			"write a parent and its children on one node, and find orphans with rowcast verify", strings.Join(cascading, ", ")))
	}
	return hazards
}

// floatDigits is how many decimal digits survive in SQLite's real.
const floatDigits = 15

// foreignTypes names the columns whose values the other engine may not hold as they are.
func foreignTypes(t *dbadapter.Table) (hazards []string) {
	note := func(matches func(dbadapter.Column) bool, format string) {
		var found []string
		for _, c := range t.Columns {
			if matches(c) {
				found = append(found, strings.TrimSpace(c.Name+" "+c.Type))
			}
		}
		if found != nil {
			hazards = append(hazards, fmt.Sprintf(format, strings.Join(found, ", ")))
		}
	}
	if t.Engine == dbadapter.SQLite {
		note(func(c dbadapter.Column) bool { return c.Class == dbadapter.ClassAny },
			"types that PostgreSQL lacks (%s): a value that a PostgreSQL node's column cannot hold is parked there; declare the type that the column holds")
		return hazards
	}
	note(func(c dbadapter.Column) bool { return c.Class == dbadapter.ClassOther || len(c.Labels) > 0 },
		"types that SQLite lacks (%s): a SQLite node holds them as text; write them there as PostgreSQL prints them")
	note(func(c dbadapter.Column) bool {
		return c.Class == dbadapter.ClassDecimal && (c.Size == 0 || c.Size > floatDigits)
	}, "more digits than SQLite's numbers keep (%s): such a row is parked on a SQLite node; declare the column TEXT there")
	return hazards
}
