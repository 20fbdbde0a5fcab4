package metrics

import (
	"maps"
	"math"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/rowcast/rowcast/sidecar/api"
)

// gauges are the figures of one scrape. What the status does not know is left out, because a zero
// would look healthy.
type gauges struct {
	*prometheus.Registry
	families map[string]*prometheus.GaugeVec
}

func gaugesOf(s api.Status) gauges {
	g := gauges{prometheus.NewRegistry(), map[string]*prometheus.GaugeVec{}}
	g.set("info", "The node's name, engine and release.", 1, prometheus.Labels{"node": label(s.Node), "engine": s.Engine, "version": s.Version})
	g.set("ready", "1 if the local copy is fit to read.", truth(s.Ready), nil)
	g.set("database_up", "1 if the database is open.", truth(s.Copy != api.CopyUnavailable), nil)
	g.set("problems", "Problems that the status lists.", float64(len(s.Problems)), nil)
	// The engine is known only if the database answered.
	if s.Engine != "" {
		g.set("backlog_rows", "Entries of the changes table that are yet to be drained.", float64(s.Backlog), nil)
		g.set("cut_off", "1 if there are other members, and none can be reached.", truth(s.CutOff), nil)
	}
	stalls := s.Stalls
	if s.Engine != "" {
		stalls = append([]api.Stall{{}}, stalls...) // zero for the node, unless a stall replaces it
	}
	for _, stall := range stalls {
		g.set("stalled_seconds", "For how long a table has had work and made no progress. With no table, the whole node.", stall.Seconds, prometheus.Labels{"table": label(stall.Table)})
	}
	for _, m := range s.Members {
		if !m.Self {
			g.member(m)
		}
	}
	for _, t := range s.Tables {
		of := prometheus.Labels{"table": label(t.Name)}
		g.set("conflicts", "Losing rows in the conflict log.", float64(t.Conflicts), of)
		g.set("parked_rows", "Rows from other nodes that the table cannot hold.", float64(t.Parked), of)
		g.set("unkeyed_rows", "Rows that do not replicate, having NULL in their key.", float64(t.Unkeyed), of)
	}
	for _, job := range s.Schedules {
		if of := (prometheus.Labels{"schedule": label(job.Name)}); !job.Last.IsZero() {
			g.set("schedule_last_run_timestamp_seconds", "When the job's latest run ended.", float64(job.Last.Unix()), of)
			g.set("schedule_failed", "1 if the job's latest run failed.", truth(job.Error != ""), of)
		}
	}
	if audit := s.LastAudit; audit != nil {
		g.set("audit_timestamp_seconds", "When the last audit ended.", float64(audit.Time.Unix()), nil)
		g.set("audit_differing_rows", "Rows that the last audit left different.", float64(audit.Differing), nil)
	}
	return g
}

func (g gauges) member(m api.Member) {
	of := prometheus.Labels{"member": label(m.Name), "id": label(m.ID)}
	lag := m.LagSeconds
	if !m.Reachable && !m.LastSeen.IsZero() {
		lag = max(lag, time.Since(m.LastSeen).Seconds())
	}
	if !m.Reachable && lag <= 0 {
		lag = math.Inf(1)
	}
	g.set("member_up", "1 if the member can be reached, directly or through others.", truth(m.Reachable), of)
	g.set("member_lag_seconds", "Age of the oldest change that the member is not known to have; at least the time that it has been away.", lag, of)
	if m.Reachable || m.LagRows > 0 {
		g.set("member_lag_rows", "About how many rows the member is not known to have.", float64(m.LagRows), of)
	}
	of["state"] = string(m.State)
	g.set("member_state", "1 for the state that the member is in.", 1, of)
}

func (g gauges) set(name, help string, value float64, labels prometheus.Labels) {
	if g.families[name] == nil {
		g.families[name] = prometheus.NewGaugeVec(prometheus.GaugeOpts{Name: prefix + name, Help: help}, namesOf(labels))
		g.MustRegister(g.families[name])
	}
	g.families[name].With(labels).Set(value)
}

func namesOf(labels prometheus.Labels) []string { return slices.Sorted(maps.Keys(labels)) }

func truth(b bool) float64 {
	if b {
		return 1
	}
	return 0
}
