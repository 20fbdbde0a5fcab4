package postgres

import (
	"slices"
	"strings"
)

// ownPath is the search path of rowcast's sessions. No role can add to it.
const ownPath = "pg_catalog, pg_temp"

const resetPathSQL = "SELECT pg_catalog.set_config('search_path', '" + ownPath + "', true)"

// strangersSQL lists the roles that are not trusted and have a function or an
// operator in the schema n, where it could stand in for the one that was meant.
// $2 lists the roles that count as trusted.
var strangersSQL = `SELECT owner FROM (
		SELECT proowner FROM pg_proc WHERE oid >= 16384 AND pronamespace = n.oid
		UNION SELECT oprowner FROM pg_operator WHERE oid >= 16384 AND oprnamespace = n.oid) o (owner)
	WHERE NOT ` + trustedSQL("owner", "$2")

// userPathSQL adds those of the schemas $1 to the path that have no strangers.
var userPathSQL = `SELECT set_config('search_path', concat_ws(', ', 'pg_catalog', string_agg(quote_ident(nspname), ', ' ORDER BY place), 'pg_temp'), true)
	FROM unnest($1::text[]) WITH ORDINALITY wanted (name, place) JOIN pg_namespace n ON nspname = name
	WHERE NOT EXISTS (` + strangersSQL + `)`

// pathHazardsSQL names the schemas that userPathSQL passes over.
var pathHazardsSQL = `SELECT format('its functions must name the schema of what they use in %I, because the role %s has functions there too; '
		'if they do not, its rows are parked; qualify the names, or add that role to trusted_roles in the config', nspname, owner::regrole)
	FROM pg_namespace n, LATERAL (` + strangersSQL + `) s WHERE nspname = ANY ($1::text[])`

// useUserPath queues a change of the search path, if the table calls users'
// functions: those look up what they call in the path of whoever writes the row.
// The caller queues resetPathSQL afterwards if it reports true.
func (db *DB) useUserPath(c *conn, r *relation) bool {
	params := db.userPathParams(r)
	if params != nil {
		c.later(userPathSQL, params...)
	}
	return params != nil
}

// userPathParams returns the parameters of userPathSQL, or nil if the table needs no path.
func (db *DB) userPathParams(r *relation) [][]byte {
	var schemas []string
	trusted := slices.Clone(db.trusted)
	for _, f := range r.Code {
		if f.NeedsPath {
			schemas = append(schemas, f.Schema)
		}
		if !f.Trusted { // its code runs in any case
			trusted = append(trusted, f.Author)
		}
	}
	if schemas == nil {
		return nil
	}
	schemas = slices.Concat(db.configuredPath, []string{r.Schema}, schemas, []string{"public"})
	return [][]byte{textsParam(schemas), textsParam(trusted)}
}

// splitPath lists the schemas in a value of search_path.
func splitPath(path string) (schemas []string) {
	for name := range strings.SplitSeq(path, ",") {
		name = strings.TrimSpace(name)
		if len(name) > 1 && name[0] == '"' {
			name = strings.ReplaceAll(name[1:len(name)-1], `""`, `"`)
		} else {
			name = strings.ToLower(name)
		}
		if !reservedSchema(name) {
			schemas = append(schemas, name)
		}
	}
	return schemas
}

func textsParam(texts []string) []byte {
	a := newArray(nil, textElement, len(texts))
	for _, text := range texts {
		a = a.string(text)
	}
	return a
}
