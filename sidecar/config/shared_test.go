package config

import (
	"maps"
	"slices"
	"testing"
	"time"
)

func TestSharedSettingsYieldToOwnAndNeverDropRows(t *testing.T) {
	own, err := Config{DB: "a.db", Names: NamesSnakeCase, Tables: map[string]Table{"Kunde": {As: "customer", Merge: MergeRow}}}.Resolve()
	if err != nil {
		t.Fatal(err)
	}
	// Another node's release may have stored anything.
	hostile := map[string]string{
		"node": "b", "db": "b.db", "exclude": "[t]", "tables.t.as": "u", "tables.t.key": "[v]", "tables.t.max_rows": "1",
		"tables.t.strategy": "invalidate", "tables.u.strategy": " AUTO", "schedule.purge": "TZ=UTC", "schedule.windows": "#",
	}
	shared := map[string]string{
		"tables.customer.merge": "column", "tables.customer.home": "hq", "tables.invoice_line.strategy": "lazy",
		"tables.invoice_line.tolerate.delay": "30s", "tables.invoice_line.tolerate.drift.price": "2%", "fail_after": "2d",
	}
	maps.Copy(shared, hostile)
	merged, refused := own.WithShared(shared)
	if got, want := slices.Sorted(maps.Keys(refused)), slices.Sorted(maps.Keys(hostile)); !slices.Equal(got, want) {
		t.Errorf("refused %v, want %q", refused, want)
	}
	if got := merged.Table("kunde"); got.Merge != MergeRow || got.Home != "hq" || own.Table("kunde").Home != "" {
		t.Errorf("Kunde has %+v, and had %+v", got, own.Table("kunde"))
	}
	if got := merged.Table("InvoiceLine"); got.Strategy != StrategyLazy || got.Tolerate.Delay != 30*time.Second || got.Tolerate.Drift["price"] != (Drift{2, true}) {
		t.Errorf("InvoiceLine has %+v", got)
	}
	if got := merged.Table("t"); got.Strategy != StrategyPush || got.MaxRows != 0 || merged.Schedule.Purge != defaultPurge {
		t.Errorf("a refused setting took effect: %+v", merged)
	}
	for _, want := range []Setting{{"fail_after", "2d", SourceCluster}, {"tables.Kunde.merge", "row", SourceProgram}, {"topology", "auto", SourceDefault}} {
		if !slices.Contains(merged.Settings(), want) {
			t.Errorf("%v is not among %v", want, merged.Settings())
		}
	}
}

func TestSettingsShowNoSecret(t *testing.T) {
	c, err := Config{DB: "postgres://me:password@localhost/db", Secret: "sixteen letters or more"}.Resolve()
	if err != nil {
		t.Fatal(err)
	}
	for _, want := range []Setting{{"db", "postgres://me:xxxxx@localhost/db", SourceProgram}, {"secret", hidden, SourceProgram}} {
		if !slices.Contains(c.Settings(), want) {
			t.Errorf("%v is not among %v", want, c.Settings())
		}
	}
}
