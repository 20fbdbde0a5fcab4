package config

import (
	"cmp"
	"path"
	"slices"
	"strings"
	"unicode"
)

// migrationTables record which migrations have run on one database. Replicated, they would
// make the tool skip those migrations on every other.
var migrationTables = []string{
	"__diesel_schema_migrations", "__drizzle_migrations", "__efmigrationshistory", "__migrationhistory",
	"_litestream_lock", "_litestream_seq", "_prisma_migrations", "_sqlx_migrations", "_yoyo_log",
	"_yoyo_migration", "_yoyo_version", "aerich", "alembic_version", "ar_internal_metadata",
	"atlas_schema_revisions", "data_migrations", "databasechangelog", "databasechangeloglock",
	"django_migrations", "doctrine_migration_versions", "flyway_schema_history", "goose_db_version",
	"gorp_migrations", "knex_migrations", "knex_migrations_lock", "kysely_migration",
	"kysely_migration_lock", "migrations", "mikro_orm_migrations", "pgmigrations", "phinxlog",
	"refinery_schema_history", "room_master_table", "schema_info", "schema_migration",
	"schema_migrations", "schema_version", "schemaversions", "seaql_migrations", "sequelizemeta",
	"typeorm_metadata", "yoyo_lock",
}

// Replicates reports whether the options select a table, given as "table" or, outside
// PostgreSQL's schema public, "schema.table". A migration tool's own table is selected only
// if Include, or a group, has its very name.
func (c Config) Replicates(table string) bool {
	if matchAny(c.Exclude, table) || len(c.Include) > 0 && !matchAny(c.Include, table) {
		return false
	}
	if len(c.Groups) > 0 && !slices.ContainsFunc(c.Groups, func(g Group) bool { return g.Has(table) }) {
		return false
	}
	unqualified := table[strings.LastIndexByte(table, '.')+1:]
	if !slices.Contains(migrationTables, strings.ToLower(unqualified)) {
		return true
	}
	names := func(name string) bool { return sameTable(name, table) }
	return slices.ContainsFunc(c.Include, names) ||
		slices.ContainsFunc(c.Groups, func(g Group) bool { return slices.ContainsFunc(g.Tables, names) })
}

// Has reports whether the group takes a table, provided that the node replicates it.
func (g Group) Has(table string) bool { return len(g.Tables) == 0 || matchAny(g.Tables, table) }

// ServerGroups returns the node's groups, with Peers added to DefaultGroup. A node that names
// no group is in that one alone, with all its tables.
func (c Config) ServerGroups() []Group {
	if len(c.Groups) == 0 {
		return []Group{{Name: DefaultGroup, Peers: c.Peers}}
	}
	groups := slices.Clone(c.Groups)
	for i, g := range groups {
		if g.Name == DefaultGroup {
			groups[i].Peers = completePeers(slices.Concat(g.Peers, c.Peers))
		}
	}
	return groups
}

// Table returns a table's settings by its local name, ignoring case. A table that is not
// listed has the defaults.
func (c Config) Table(local string) Table {
	if t, ok := c.Tables[local]; ok {
		return t.withDefaults()
	}
	for name, t := range c.Tables {
		if sameTable(name, local) {
			return t.withDefaults()
		}
	}
	if len(c.clusterTables) > 0 {
		return c.clusterTables[foldTable(c.applyNames(local))].withDefaults()
	}
	return Table{}.withDefaults()
}

// SharedTable returns the name that a local table has in the cluster, in lower case.
func (c Config) SharedTable(local string) string {
	return foldTable(cmp.Or(c.Table(local).As, c.applyNames(local)))
}

// SharedColumn returns the name that a column of a local table has in the cluster, in lower case.
func (c Config) SharedColumn(table, local string) string {
	for name, shared := range c.Table(table).Columns {
		if strings.EqualFold(name, local) {
			return strings.ToLower(shared)
		}
	}
	return strings.ToLower(c.applyNames(local))
}

func (c Config) applyNames(name string) string {
	if !strings.EqualFold(c.Names, NamesSnakeCase) {
		return name
	}
	var b strings.Builder
	runes := []rune(name)
	for i, r := range runes {
		if startsWord(runes, i) {
			b.WriteByte('_')
		}
		if r == ' ' || r == '-' {
			r = '_'
		}
		b.WriteRune(r)
	}
	return b.String()
}

// startsWord finds the breaks in albumId, line2Text and HTTPStatus, but none in IDs.
func startsWord(name []rune, i int) bool {
	if i == 0 || !unicode.IsUpper(name[i]) {
		return false
	}
	if before := name[i-1]; !unicode.IsUpper(before) {
		return unicode.IsLower(before) || unicode.IsDigit(before)
	}
	lowerAt := func(j int) bool { return j < len(name) && unicode.IsLower(name[j]) }
	plural := lowerAt(i+1) && name[i+1] == 's' && !lowerAt(i+2)
	return lowerAt(i+1) && !plural
}

// foldTable gives all spellings of a table's name one form.
func foldTable(name string) string { return strings.TrimPrefix(strings.ToLower(name), "public.") }

func sameTable(a, b string) bool { return foldTable(a) == foldTable(b) }

func matchAny(patterns []string, table string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		// A name such as "sales[eu]" is first of all itself.
		if sameTable(pattern, table) {
			return true
		}
		pattern, inPublic := strings.CutPrefix(strings.ToLower(pattern), "public.")
		matched, _ := matchGlob(pattern, strings.ToLower(table)) // Validate reports a malformed one
		return matched && !(inPublic && strings.Contains(table, "."))
	})
}

// matchGlob is path.Match for names, in which a slash is a character like any other.
func matchGlob(pattern, name string) (bool, error) {
	return path.Match(strings.ReplaceAll(pattern, "/", "\x00"), strings.ReplaceAll(name, "/", "\x00"))
}
