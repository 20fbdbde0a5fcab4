package sidecar

import (
	"fmt"
	"io"
	"maps"
	"math"
	"net/http"
	"slices"
	"strconv"

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/admin/web"
	"github.com/rowcast/rowcast/sidecar/internal/caching/planner"
	"github.com/rowcast/rowcast/sidecar/internal/caching/tablecache"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

// servePlan takes what-if weights in place of the node's own.
func (n *Node) servePlan(r *http.Request) (api.Plan, error) {
	weights := tablecache.Weights(n.core.Config())
	for name, weight := range map[string]*float64{"read_time": &weights.ReadTime, "stale": &weights.Stale, "bandwidth": &weights.Bandwidth} {
		if text := r.URL.Query().Get(name); text != "" {
			var err error
			*weight, err = strconv.ParseFloat(text, 64)
			if err != nil || !(0 <= *weight && *weight <= math.MaxFloat32) {
				return api.Plan{}, web.Refuse(http.StatusBadRequest, fmt.Errorf("%s=%q is not a weight; give a number from 0 up", name, text))
			}
		}
	}
	return n.caches.Plan(r.Context(), weights)
}

// PlanTrace scores the strategies on a trace file, which docs/manual/reference/caching.md
// describes. It needs no node, and takes each table to be pushed now.
func PlanTrace(file io.Reader, weights api.Weights) (api.Plan, error) {
	traces, err := planner.ReadTraces(file)
	plan := api.Plan{Weights: weights, Tables: []api.TablePlan{}}
	for _, table := range slices.Sorted(maps.Keys(traces)) {
		in := planner.Input{Events: traces[table], Model: planner.DefaultModel.Measured(traces[table]), Weights: planner.Weights(weights)}
		in.Model.Sizes = tablecache.Sizes(rpc.Node{Name: "node"}, table, nil)
		plan.Tables = append(plan.Tables, tablecache.Describe(api.TablePlan{Table: table, Configured: config.StrategyPush}, in))
	}
	return plan, err
}
