// Package doctor says what would become of a database's tables, and changes nothing.
package doctor

import (
	"context"
	"fmt"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/database"
)

// Examine takes no lock, so it works beside a running node.
func Examine(ctx context.Context, cfg config.Config, withSQL bool) (d api.Diagnosis, err error) {
	db, err := database.Open(ctx, cfg, database.ReadOnly, nil)
	if err != nil {
		return d, err
	}
	defer db.Close()
	d = api.Diagnosis{DB: cfg.RedactedDB(), Engine: string(db.Engine()), Tables: []api.TableDiagnosis{}}
	d.Installed, err = db.Installed(ctx)
	if err != nil {
		return d, err
	}
	defs, err := db.Describe(ctx)
	if err != nil {
		return d, err
	}
	hazards, err := db.Hazards(ctx, nil)
	if err != nil {
		return d, err
	}
	d.Hazards, d.Notes = append([]string{}, hazards...), notes(db.Engine())
	for _, missing := range core.MissingTables(cfg, defs) {
		d.Hazards = append(d.Hazards, missing.Problem)
	}

	skipped := store.Preview(defs, func(table string) store.TableSettings { return core.Settings(cfg, table) })
	var replicated []*dbadapter.Table
	for _, def := range defs {
		t := api.TableDiagnosis{Name: def.Name, Hazards: []string{}}
		if i := slices.IndexFunc(skipped, func(s store.Skipped) bool { return s.Table == def.Name }); i >= 0 {
			t.Reason = skipped[i].Reason
		} else if !cfg.Replicates(def.Name) {
			t.Reason = whyLeftOut(def.Name)
		} else {
			particular, err := db.Hazards(ctx, def)
			if err != nil {
				return d, fmt.Errorf("examine table %q: %w", def.Name, err)
			}
			t.Replicates, t.Key, t.Identity = true, def.Names(def.Key), identity(cfg, def)
			t.Hazards = append(append(t.Hazards, tableHazards(cfg, def, defs)...), particular...)
			replicated = append(replicated, def)
		}
		d.Tables = append(d.Tables, t)
	}
	if withSQL {
		d.SQL = installSQL(db, replicated)
	}
	return d, nil
}

func whyLeftOut(table string) string {
	if !(config.Config{}).Replicates(table) {
		return "it is a migration tool's own, and says which migrations ran on this database; to replicate it anyway, name it with --table"
	}
	return "the options leave it out"
}

func identity(cfg config.Config, def *dbadapter.Table) string {
	switch {
	case len(cfg.Table(def.Name).Key) > 0:
		return "key: in the config"
	case len(def.PrimaryKey) > 0:
		return "primary key"
	}
	return "unique index"
}

func installSQL(db database.Database, defs []*dbadapter.Table) []string {
	statements := db.InstallSQL()
	var last uint32
	for _, def := range defs {
		last = max(last, def.Number)
	}
	for _, def := range defs {
		if def.Number == 0 {
			last++
			def.Number = last
		}
		statements = append(statements, db.CaptureSQL(def)...)
	}
	return statements
}
