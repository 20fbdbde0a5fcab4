package config

import (
	"maps"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/rowcast/rowcast/scsp"
	"github.com/rowcast/rowcast/sidecar/internal/caching/planner"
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

func TestSettingsShowTheDefaultsInForce(t *testing.T) {
	c, err := Config{
		DB: "a.db", Planner: Planner{Weights: Weights{Stale: 2}}, Protocol: Protocol{HelloInterval: 90 * time.Second},
		Tables: map[string]Table{"t": {Strategy: StrategyTTL}}, Queries: map[string]Query{"q": {SQL: "SELECT 1"}},
	}.Resolve()
	if err != nil {
		t.Fatal(err)
	}
	for _, want := range []Setting{
		{"fail_after", "5m", SourceDefault}, {"include", `["*"]`, SourceDefault}, {"peers", "", SourceDefault},
		{"tables.t.ttl", "1m", SourceDefault}, {"queries.q.timeout", "5s", SourceDefault}, {"query_cache_bytes", "33554432", SourceDefault},
		{"planner.weights.stale", "2", SourceProgram}, {"planner.weights.bandwidth", "0", SourceDefault},
		{"protocol.hello_interval", "1m30s", SourceProgram}, {"protocol.dead_factor", "5", SourceDefault},
	} {
		if !slices.Contains(c.Settings(), want) {
			t.Errorf("%v is not among %v", want, c.Settings())
		}
	}
	if c.Tables["t"].TTL != 0 || c.Queries["q"].Timeout != 0 {
		t.Errorf("listing the options changed them: %+v", c)
	}
}

func TestShownDefaultsAreThoseOfSCSPAndThePlanner(t *testing.T) {
	shown := Config{}.inForce()
	if p := shown.Planner; p.Trace != planner.DefaultTraceEvents || planner.Weights(p.Weights) != planner.DefaultWeights {
		t.Errorf("the planner's defaults are not %+v", p)
	}
	session, err := scsp.NewSession(scsp.Config{ID: "a"})
	if err != nil {
		t.Fatal(err)
	}
	used := reflect.ValueOf(session).Elem().FieldByName("cfg")
	for field, value := range reflect.ValueOf(shown.Protocol).Fields() {
		want := used.FieldByName("Timers").FieldByName(field.Name)
		if !want.IsValid() {
			want = used.FieldByName(field.Name + "Max")
		}
		if value.Int() != want.Int() {
			t.Errorf("%s is shown as %d, but SCSP uses %d", field.Name, value.Int(), want.Int())
		}
	}
}
