package main

import (
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/client"
)

func conflictsCommand() *cobra.Command {
	var o output
	var table string
	cmd := asking(&cobra.Command{
		Use:   "conflicts",
		Short: "Show the rows that lost a conflict, and those that are parked",
		Long: `Show each row that lost a conflict beside the one that won, and the rows that this
node's tables cannot hold. The conflict log is the same on every node. Long values
are cut short here; --json has them whole.`,
		Example: "  rowcast conflicts --table orders\n  rowcast conflicts restore 9f2c41d07a6b3e58\n  rowcast conflicts dismiss 9f2c41d07a6b3e58",
	}, func(cmd *cobra.Command, node *client.Client, _ []string) error {
		conflicts, err := node.Conflicts(cmd.Context(), table)
		if err != nil {
			return err
		}
		return show(cmd, o, conflicts, printConflicts)
	})
	cmd.Flags().StringVar(&table, "table", "", "only those of the table with this `NAME`")
	o.addFlag(cmd)
	cmd.AddCommand(restoreCommand(), dismissCommand())
	return cmd
}

func restoreCommand() *cobra.Command {
	var options client.RestoreOptions
	cmd := asking(&cobra.Command{
		Use:     "restore ID",
		Short:   "Bring a losing row back, as a new write; what it replaces goes to the conflict log",
		Example: "  rowcast conflicts restore 9f2c41d07a6b3e58\n  rowcast conflicts restore 9f2c41d07a6b3e58 --key 1042\n  rowcast conflicts restore 9f2c41d07a6b3e58 --new-key",
		Args:    showingForm(cobra.ExactArgs(1)),
	}, func(cmd *cobra.Command, node *client.Client, args []string) error {
		restored, err := node.Restore(cmd.Context(), args[0], options)
		if err == nil {
			fmt.Fprintln(cmd.OutOrStdout(), plain(fmt.Sprintf("Restored %s (%s)", restored.Table, restored.Key)))
		}
		return err
	})
	cmd.Flags().StringArrayVar(&options.Key, "key", nil, "restore it under this new key `VALUE`; repeat for each key column")
	cmd.Flags().BoolVar(&options.NewKey, "new-key", false, "restore it under the next free integer key")
	cmd.MarkFlagsMutuallyExclusive("key", "new-key")
	return cmd
}

func dismissCommand() *cobra.Command {
	return asking(&cobra.Command{
		Use:     "dismiss ID...",
		Short:   "Take losing rows out of the conflict log, on every node",
		Example: "  rowcast conflicts dismiss 9f2c41d07a6b3e58",
		Args:    showingForm(cobra.MinimumNArgs(1)),
	}, func(cmd *cobra.Command, node *client.Client, ids []string) error {
		for _, id := range ids {
			if err := node.Dismiss(cmd.Context(), id); err != nil {
				return err
			}
			fmt.Fprintln(cmd.OutOrStdout(), "Dismissed", id)
		}
		return nil
	})
}

func printConflicts(out io.Writer, all api.Conflicts) {
	for _, c := range all.Conflicts {
		fmt.Fprintln(out, plain(fmt.Sprintf("%s  %s (%s): %s", c.ID, c.Table, c.Loser.Key, c.Kind)))
		printWrites(out, []string{"WINNER", "LOSER"}, c.Differ, c.Winner, c.Loser)
	}
	for _, p := range all.Parked {
		fmt.Fprintln(out, plain(fmt.Sprintf("parked  %s (%s): %s", p.Table, p.Key, p.Reason)))
		printWrites(out, []string{"PARKED"}, nil, p.Write)
	}
	fmt.Fprintf(out, "Conflicts: %d. Parked rows: %d.\n", len(all.Conflicts), len(all.Parked))
}

// printWrites sets versions side by side, with a star by each column in which they differ.
func printWrites(out io.Writer, titles, differ []string, writes ...api.Write) {
	rows := [][]string{append([]string{" ", ""}, titles...), {" ", "written by"}, {" ", "at"}}
	var columns []string
	for _, w := range writes {
		by, at := "(before rowcast)", ""
		if w.Node != "" {
			by, at = w.Node, w.Time.Local().Format("2006-01-02 15:04:05.000 MST")
		}
		rows[1], rows[2] = append(rows[1], by), append(rows[2], at)
		for _, f := range w.Row {
			if !slices.Contains(columns, f.Name) {
				columns = append(columns, f.Name)
			}
		}
	}
	for _, name := range columns {
		row := []string{" ", name}
		for _, w := range writes {
			if _, has := w.Row.Get(name); !has || slices.Contains(differ, name) {
				row[0] = "*"
			}
			row = append(row, shorten(literal(w, name)))
		}
		rows = append(rows, row)
	}
	printTable(out, rows)
	fmt.Fprintln(out)
}

func literal(w api.Write, column string) string {
	if v, ok := w.Row.Get(column); ok {
		return api.Field{Value: v}.Literal()
	} else if w.Deleted {
		return "(deleted)"
	}
	return "(no such column)"
}

const valueRunesMax = 60

func shorten(text string) string {
	runes := 0
	for i := range text {
		runes++
		if runes > valueRunesMax {
			return text[:i] + "…"
		}
	}
	return text
}
