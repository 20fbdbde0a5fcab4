package database

import (
	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/dbadapter/postgres"
	"github.com/rowcast/rowcast/dbadapter/sqlite"
)

// NewQuerier returns what runs users' queries on the database at a path or URL.
func NewQuerier(engine dbadapter.Engine, location string) (dbadapter.Querier, error) {
	if engine == dbadapter.Postgres {
		return postgres.NewQuerier(location)
	}
	return sqlite.NewQuerier(location)
}
