package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/rowcast/rowcast/internal/bench"
)

func benchCommand() *cobra.Command {
	var o bench.Options
	var list, asJSON bool
	cmd := &cobra.Command{
		Use:   "bench [SUITE...]",
		Short: "Measure real sidecars on this machine, beside PostgreSQL's own replication",
		Long: `Start real sidecars and databases in a temporary directory, drive them as an application
would, check that the copies are equal, and print the figures beside the project's targets.
Where PostgreSQL is installed, its logical replication does the same work in the same run.

Name suites, or one of the sets "headline" (the default; a few minutes), "targets" and "all".
The exit code is 1 if a run fails or its copies differ; a missed target does not change it.`,
		Example: `  rowcast bench
  rowcast bench --list
  rowcast bench bulk --engines pg-pg --rows 500000 --runs 5
  rowcast bench all --report bench.html`,
		RunE: action(func(cmd *cobra.Command, args []string) (err error) {
			if list {
				bench.WriteList(cmd.OutOrStdout())
				return nil
			}
			o.Suites, o.Progress = args, cmd.ErrOrStderr()
			if err := o.Validate(); err != nil {
				return usageError{err}
			}
			if o.Program == "" {
				if o.Program, err = os.Executable(); err != nil {
					return fmt.Errorf("find the rowcast program, to start its sidecars: %w", err)
				}
			}
			report, err := bench.Run(cmd.Context(), o)
			if report == nil {
				return err
			}
			if asJSON {
				encoder := json.NewEncoder(cmd.OutOrStdout())
				encoder.SetIndent("", "  ")
				return cmp.Or(encoder.Encode(report), err)
			}
			return cmp.Or(report.WriteText(cmd.OutOrStdout()), err)
		}),
	}
	f := cmd.Flags()
	f.BoolVar(&list, "list", false, "list the suites, with their default rows and runs")
	f.StringSliceVar(&o.Engines, "engines", nil, "`pairings` to measure: pg-pg, sqlite-sqlite, pg-sqlite, sqlite-pg or all (default: by suite)")
	f.StringSliceVar(&o.Transports, "transport", nil, "`transports` to measure: websocket, udp (default: websocket; both for topologies)")
	f.BoolVar(&o.NoNative, "no-native", false, "leave out PostgreSQL's logical replication")
	f.IntVar(&o.Rows, "rows", 0, "rows in a run (default: by suite)")
	f.IntVar(&o.Runs, "runs", 0, "runs to take the median of (default 3; 1 for the longest suites)")
	f.IntSliceVar(&o.Nodes, "nodes", nil, "`sizes` of the topologies (default 3,6,10)")
	f.DurationVar(&o.Duration, "duration", 0, "length of a paced run: latency, topology, growth (default: by suite)")
	f.DurationVar(&o.Quiet, "quiet", 0, "length of the idle suite's silence (default 1m)")
	f.StringVar(&o.Program, "program", "", "run the sidecars from this `executable`, to compare builds (default: this one)")
	f.BoolVar(&asJSON, "json", false, "print JSON, with the value of every run")
	return cmd
}
