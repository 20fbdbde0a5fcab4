package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/rowcast/rowcast/internal/bench"
)

func benchCommand() *cobra.Command {
	var o bench.Options
	var list, asJSON bool
	var page string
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
		RunE: action(func(cmd *cobra.Command, args []string) error {
			if list {
				bench.WriteList(cmd.OutOrStdout())
				return nil
			}
			o.Suites, o.Progress = args, cmd.ErrOrStderr()
			if err := o.Validate(); err != nil {
				return usageError{err}
			}
			return runBench(cmd, o, asJSON, page)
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
	f.DurationVar(&o.Duration, "duration", 0, "length of a paced run: latency, topology, growth, a phase of strategies (default: by suite)")
	f.DurationVar(&o.Quiet, "quiet", 0, "length of the idle suite's silence (default 1m)")
	f.StringVar(&o.Program, "program", "", "run the sidecars from this `executable`, to compare builds (default: this one)")
	f.BoolVar(&asJSON, "json", false, "print JSON, with the value of every run")
	f.StringVar(&page, "report", "", "also write an HTML page with charts to this `file`")
	return cmd
}

func runBench(cmd *cobra.Command, o bench.Options, asJSON bool, page string) (err error) {
	if o.Program == "" {
		o.Program, err = os.Executable()
		if err != nil {
			return fmt.Errorf("find the rowcast program, to start its sidecars: %w", err)
		}
	}
	if page != "" {
		// Find a bad path before the minutes of work, and leave an older report whole until then.
		file, err := os.OpenFile(page, os.O_WRONLY|os.O_CREATE, 0o666)
		if err != nil {
			return fmt.Errorf("--report: %w", err)
		}
		file.Close()
	}
	report, err := bench.Run(cmd.Context(), o)
	if report == nil {
		return err
	}
	if page != "" {
		var html bytes.Buffer
		err = errors.Join(err, report.WriteHTML(&html), os.WriteFile(page, html.Bytes(), 0o666))
	}
	if !asJSON {
		return errors.Join(err, report.WriteText(cmd.OutOrStdout()))
	}
	encoder := json.NewEncoder(cmd.OutOrStdout())
	encoder.SetIndent("", "  ")
	return errors.Join(err, encoder.Encode(report))
}
