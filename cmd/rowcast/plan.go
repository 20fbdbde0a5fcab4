package main

import (
	"fmt"
	"io"
	"math"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rowcast/rowcast/sidecar"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/client"
)

func planCommand() *cobra.Command {
	var o output
	var trace string
	var all bool
	var weights api.Weights
	cmd := asking(&cobra.Command{
		Use:   "plan",
		Short: "Show each table's current and best strategy",
		Long: `Replay each table's recent reads and writes under every strategy, and show the predicted figures.
A strategy's cost is their weighted sum. A weight that is not given is the node's own, or 1 with --trace.`,
		Example: "  rowcast plan\n  rowcast plan --all --bandwidth 10\n  rowcast plan --trace reads.csv",
	}, func(cmd *cobra.Command, node *client.Client, _ []string) (err error) {
		whatIf := map[string]float64{}
		for flag, weight := range map[string]float64{"read-time": weights.ReadTime, "stale": weights.Stale, "bandwidth": weights.Bandwidth} {
			if !(0 <= weight && weight <= math.MaxFloat32) {
				return usageError{fmt.Errorf("--%s %v is not a weight; give a number from 0 up", flag, weight)}
			} else if cmd.Flags().Changed(flag) {
				whatIf[strings.ReplaceAll(flag, "-", "_")] = weight
			}
		}
		var plan api.Plan
		if !cmd.Flags().Changed("trace") {
			plan, err = node.Plan(cmd.Context(), whatIf)
		} else {
			plan, err = planTrace(trace, weights)
		}
		if err != nil {
			return err
		}
		return show(cmd, o, plan, func(out io.Writer, plan api.Plan) { printPlan(out, plan, all) })
	})
	cmd.Flags().Float64Var(&weights.ReadTime, "read-time", 1, "the `COST` of a millisecond of mean read time")
	cmd.Flags().Float64Var(&weights.Stale, "stale", 1, "the `COST` of one per cent of stale reads")
	cmd.Flags().Float64Var(&weights.Bandwidth, "bandwidth", 1, "the `COST` of a KiB a second")
	cmd.Flags().StringVar(&trace, "trace", "", "replay this CSV `FILE`, and ask no node")
	cmd.Flags().BoolVar(&all, "all", false, "show every strategy that was scored")
	o.addFlag(cmd)
	return cmd
}

func planTrace(path string, weights api.Weights) (api.Plan, error) {
	file, err := os.Open(path)
	if err != nil {
		return api.Plan{}, err
	}
	defer file.Close()
	plan, err := sidecar.PlanTrace(file, weights)
	if err != nil {
		return plan, fmt.Errorf("%s: %w", path, err)
	}
	return plan, nil
}

func printPlan(out io.Writer, plan api.Plan, all bool) {
	if len(plan.Tables) == 0 {
		fmt.Fprintln(out, "No table replicates yet.")
		return
	}
	rows := [][]string{{"TABLE", "STRATEGY", "", "READ TIME", "STALE", "BANDWIDTH", "COST"}}
	var reasons, switches []string
	for _, t := range plan.Tables {
		for _, p := range t.Strategies {
			var marks []string
			if p.Strategy == t.Current {
				marks = append(marks, "current")
			}
			if p.Strategy == t.Best {
				marks = append(marks, "best")
			}
			if marks != nil || all {
				rows = append(rows, []string{t.Table, p.Strategy, strings.Join(marks, ", "), fmt.Sprintf("%.2f ms", 1000*p.ReadSeconds),
					fmt.Sprintf("%.1f%%", 100*p.StaleShare), fmt.Sprintf("%.1f KiB/s", p.BytesPerSecond/1024), fmt.Sprintf("%.2f", p.Cost)})
			}
		}
		reasons = append(reasons, t.Table+": "+t.Reason)
		if t.LastSwitch != "" {
			switches = append(switches, t.Table+": "+t.LastSwitch)
		}
	}
	printTable(out, rows)
	printList(out, "Why", reasons)
	printList(out, "Why auto last switched", switches)
}
