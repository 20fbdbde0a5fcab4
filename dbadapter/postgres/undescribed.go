package postgres

import (
	"context"
	"fmt"
	"strconv"
)

// describeEach reads the tables one by one, so that one which cannot be described
// does not hide the others. That one comes back with only its name and the error.
func (db *DB) describeEach(ctx context.Context, c *conn) ([]*relation, error) {
	oids, err := c.texts(ctx, "SELECT c.oid FROM "+userTablesSQL+" ORDER BY c.oid")
	if err != nil {
		return nil, err
	}
	var relations []*relation
	for _, text := range oids {
		oid, err := strconv.ParseInt(text, 10, 64)
		if err != nil {
			return nil, err
		}
		found, err := db.queryRelations(ctx, c, oid)
		if err != nil && !hasClass(err) {
			// Something may have been dropped while it was being read.
			found, err = db.queryRelations(ctx, c, oid)
		}
		if hasClass(err) || ctx.Err() != nil {
			return nil, err
		}
		if err != nil {
			found, err = undescribed(ctx, c, oid, err)
		}
		if err != nil {
			return nil, err
		}
		relations = append(relations, found...)
	}
	return relations, nil
}

// undescribed returns what stands for a table that could not be described, or
// nothing if the table has gone.
func undescribed(ctx context.Context, c *conn, oid int64, cause error) ([]*relation, error) {
	found, err := queryJSON[relation](ctx, c, `SELECT json_build_object('schema', nspname, 'name', relname)
		FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE c.oid = $1::int8::oid`, int8Param(oid))
	if blamesValue(err) { // the name itself is not valid text
		found, err = []*relation{{Schema: "public", Name: fmt.Sprintf("(the table with OID %d)", oid)}}, nil
	}
	for _, r := range found {
		r.OID, r.undescribed = oid, cause
	}
	return found, err
}
