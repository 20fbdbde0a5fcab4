package handles

import (
	"context"
	"fmt"
	"maps"
	"math"
	"net/http"
	"strconv"
	"strings"

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/admin/web"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

// serveTolerance replaces this node's tolerance for a table, until its options are
// next read. With no bound the table is pushed.
func (h *Service) serveTolerance(ctx context.Context, r *http.Request) (api.Tolerance, error) {
	bounds, answer, err := parseTolerance(r)
	if err != nil {
		return answer, err
	}
	return answer, h.use(ctx, request{table: r.PathValue("table")}, func(_ *core.Session, t *store.Table) error {
		for column := range bounds.Drift {
			if t.Def().Column(column) < 0 {
				return badRequest("table %q has no column %q", t.Def().Name, column)
			}
		}
		name := t.Def().Name
		if strategy := h.core.Config().Table(name).Strategy; strategy != config.StrategyPush && strategy != config.StrategyLazy {
			return badRequest("table %q has the strategy %s, which only its options can change", name, strategy)
		}
		h.settings.Amend(func(own *config.Config) {
			table, tables := own.Table(name), map[string]config.Table{}
			table.Strategy, table.Tolerate = answer.Strategy, bounds
			maps.Copy(tables, own.Tables)
			maps.DeleteFunc(tables, func(other string, _ config.Table) bool { return own.SharedTable(other) == t.Name() })
			tables[name], own.Tables = table, tables
		})
		if now := h.core.Config().Table(name); now.Strategy != answer.Strategy || now.Tolerate.Versions != bounds.Versions || now.Tolerate.Delay != bounds.Delay || !maps.Equal(now.Tolerate.Drift, bounds.Drift) {
			return web.Refuse(http.StatusConflict, fmt.Errorf("a setting of the cluster's also bounds table %q here; rowcast config shows it", name))
		}
		return nil
	})
}

func parseTolerance(r *http.Request) (bounds config.Tolerance, answer api.Tolerance, err error) {
	query := r.URL.Query()
	for name := range query {
		if name != "versions" && name != "delay" && name != "drift" && name != "timeout" {
			return bounds, answer, badRequest("%q is none of versions, delay and drift", name)
		}
	}
	if text := query.Get("versions"); text != "" {
		bounds.Versions, err = strconv.Atoi(text)
		if err != nil || bounds.Versions < 1 {
			return bounds, answer, badRequest("versions=%q is not a whole number above zero; give no bound to have the table pushed", text)
		}
	}
	bounds.Delay, err = web.Duration(r, "delay", 0)
	if err != nil {
		return bounds, answer, err
	}
	answer = api.Tolerance{Strategy: config.StrategyPush, Versions: bounds.Versions, DelaySeconds: bounds.Delay.Seconds(), Drift: map[string]string{}}
	bounds.Drift = map[string]config.Drift{}
	// Query drops what it cannot unescape, and a bound must not vanish in silence.
	if strings.Count(r.URL.RawQuery, "drift=") > len(query["drift"]) {
		return bounds, answer, badRequest("write a per cent sign as %%25, as in drift=price:2%%25")
	}
	for _, text := range query["drift"] {
		colon := strings.LastIndexByte(text, ':')
		number, percent := strings.CutSuffix(text[colon+1:], "%")
		amount, err := strconv.ParseFloat(number, 64)
		if colon < 1 || err != nil || !(amount >= 0) || math.IsInf(amount, 0) {
			return bounds, answer, badRequest("drift=%q is not like price:0.5 or price:2%%", text)
		}
		bounds.Drift[text[:colon]], answer.Drift[text[:colon]] = config.Drift{Amount: amount, Percent: percent}, text[colon+1:]
	}
	if bounds.Versions > 0 || bounds.Delay > 0 || len(bounds.Drift) > 0 {
		answer.Strategy = config.StrategyLazy
	}
	return bounds, answer, nil
}
