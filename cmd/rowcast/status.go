package main

import (
	"cmp"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/client"
)

func statusCommand() *cobra.Command {
	var o output
	cmd := asking(&cobra.Command{
		Use:     "status",
		Short:   "Show a node's members, tables, lag, conflicts and parked rows",
		Example: "  rowcast status\n  rowcast status --http 127.0.0.1:2337 --json",
	}, func(cmd *cobra.Command, node *client.Client, _ []string) error {
		status, err := node.Status(cmd.Context())
		if err != nil {
			return err
		}
		return show(cmd, o, status, printStatus)
	})
	o.addFlag(cmd)
	return cmd
}

func printStatus(out io.Writer, s api.Status) {
	fmt.Fprintf(out, "Node %s (%s, rowcast %s): %s\n", plain(s.Node), s.Engine, s.Version, s.Copy)
	fmt.Fprintf(out, "%s captured, %d applied, %d waiting in the log; %s, %s\n",
		counted(s.RowsCaptured, "row"), s.RowsApplied, s.Backlog, counted(s.Conflicts, "conflict"), counted(s.Parked, "parked row"))
	printLastAudit(out, s.LastAudit)
	section := func(rows [][]string) {
		if len(rows) > 1 {
			fmt.Fprintln(out)
			printTable(out, rows)
		}
	}
	section(memberRows(s.Members))
	section(linkRows(s.Links))
	section(tableRows(s.Tables))
	section(scheduleRows(s.Schedules))
	var skipped []string
	for _, skip := range s.Skipped {
		skipped = append(skipped, skip.Table+": "+skip.Reason)
	}
	printList(out, "Tables that are not replicated", skipped)
	printList(out, "Not carried over from the cluster's schema", s.NotCarried)
	printList(out, "Problems", s.Problems)
}

func printList(out io.Writer, title string, items []string) {
	if len(items) > 0 {
		fmt.Fprintf(out, "\n%s:\n", title)
	}
	for _, item := range items {
		fmt.Fprintln(out, "  -", plain(item))
	}
}

func linkRows(links []api.Link) [][]string {
	rows := [][]string{{"LINK", "ADDRESS", "STATE", "LAG"}}
	for _, l := range links {
		state, lag := "in sync", "none"
		if l.LagRows > 0 {
			lag = fmt.Sprintf("%s, %s", seconds(l.LagSeconds), counted(l.LagRows, "row"))
		}
		switch {
		case !l.Up:
			state, lag = "down", "unknown"
		case l.Held != "":
			state, lag = l.Held, "see the member"
		case l.Progress != nil:
			state = fmt.Sprintf("copying: %d of about %s", l.Progress.Rows, counted(max(l.Progress.Total, l.Progress.Rows), "row"))
		case !l.InSync:
			state = "syncing"
		}
		rows = append(rows, []string{cmp.Or(l.Node, "?"), l.Address, state, lag})
	}
	return rows
}

func seconds(s float64) time.Duration {
	return time.Duration(s * float64(time.Second)).Round(time.Millisecond)
}

func tableRows(tables []api.Table) [][]string {
	rows := [][]string{{"TABLE", "KEY", "CONFLICTS", "PARKED", "FLAGS"}}
	for _, t := range tables {
		rows = append(rows, []string{t.Name, strings.Join(t.Key, ", "), strconv.Itoa(t.Conflicts), strconv.Itoa(t.Parked), tableFlags(t)})
	}
	return rows
}
