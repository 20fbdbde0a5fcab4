package postgres

import (
	"context"
	_ "embed"
	"fmt"
	"slices"
	"strings"
)

// trustedSQL is the condition that a role may have its code run as rowcast's: it
// has those rights already, as a superuser has, or the text array names has it.
func trustedSQL(role, names string) string {
	return fmt.Sprintf("(pg_has_role(%s, current_user, 'MEMBER') OR pg_get_userbyid(%[1]s)::text = ANY (%s::text[]))", role, names)
}

//go:embed code.sql
var codeText string

var codeSQL = strings.ReplaceAll(codeText, "{{trusted author}}", trustedSQL("author", "$2"))

// code is a function or a rule that runs when rowcast reads or writes a table.
type code struct {
	On           int64 // the table or partition
	What, Schema string
	Author       string // the role that decides what it does
	Trusted      bool
	NeedsPath    bool // it may look up names in its caller's search path
}

// findCode fills in the Code of each relation.
func (db *DB) findCode(ctx context.Context, c *conn, relations []*relation) error {
	roots := map[int64]*relation{}
	for _, r := range relations {
		for _, m := range r.Members {
			roots[m.OID] = r
		}
	}
	oids := newArray(nil, int8Element, len(roots))
	for oid := range roots {
		oids = oids.uint64(uint64(oid))
	}
	found, err := queryJSON[code](ctx, c, codeSQL, oids, textsParam(db.trusted))
	slices.SortFunc(found, func(a, b *code) int { return strings.Compare(fmt.Sprint(*a), fmt.Sprint(*b)) })
	for _, f := range found {
		roots[f.On].Code = append(roots[f.On].Code, f)
	}
	return err
}

// untrustedCode says which role could act as rowcast's through the table, or returns "".
func (r *relation) untrustedCode() string {
	for _, f := range r.Code {
		if !f.Trusted {
			return fmt.Sprintf("through %s, the role %s can run code with the rights of rowcast's role %s; "+
				"if it may have those rights, add it to trusted_roles in the config; if not, exclude the table", f.What, quote(f.Author), quote(r.Role))
		}
	}
	return ""
}

// schemaMastersSQL lists the roles, other than the trusted $1, that own the schema
// rowcast or something in it, and says whether they own anything in it.
var schemaMastersSQL = `
	SELECT json_build_object('role', pg_get_userbyid(owner), 'ownsContents', bool_or(inside)) FROM (
		SELECT nspowner, false FROM pg_namespace WHERE nspname = 'rowcast'
		UNION SELECT relowner, true FROM pg_class WHERE relnamespace = to_regnamespace('rowcast')
		UNION SELECT typowner, true FROM pg_type WHERE typnamespace = to_regnamespace('rowcast')
		UNION SELECT proowner, true FROM pg_proc WHERE pronamespace = to_regnamespace('rowcast')) o (owner, inside)
	WHERE NOT ` + trustedSQL("owner", "$1") + ` GROUP BY owner ORDER BY bool_or(inside) DESC, owner`

type schemaMaster struct {
	Role         string
	OwnsContents bool
}

// untrustedSchema says which role could act as rowcast's through the schema
// rowcast, or returns "". That is tolerable only if rowcast has already put its
// own tables there, since stopping would then leave their log unread.
func (db *DB) untrustedSchema(ctx context.Context, c *conn) (problem string, tolerable bool, err error) {
	masters, err := queryJSON[schemaMaster](ctx, c, schemaMastersSQL, textsParam(db.trusted))
	if err != nil || len(masters) == 0 {
		return "", true, err
	}
	installed, err := c.text(ctx, installedSQL)
	problem = fmt.Sprintf("the role %s owns the schema rowcast or something in it, so it could act as rowcast's role, or stop all writes; "+
		"if it may, add it to trusted_roles in the config; if not, have a superuser ", quote(masters[0].Role))
	if installed == "t" && !masters[0].OwnsContents {
		return problem + "run: ALTER SCHEMA rowcast OWNER TO " + quote(db.config.User) + ";", true, err
	}
	return problem + "rename or drop that schema", false, err
}

// checkSchemaOwners fails if rowcast must not use the schema rowcast.
func (db *DB) checkSchemaOwners(ctx context.Context) error {
	problem, tolerable, err := db.untrustedSchema(ctx, db.writer)
	if err == nil && !tolerable {
		return unfitError(problem)
	}
	return err
}

// Trust lets these roles have their code run with the rights of rowcast's role. It comes before Describe and Install.
func (db *DB) Trust(roles []string) { db.trusted = roles }
