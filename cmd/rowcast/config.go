package main

import (
	"cmp"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/client"
)

func configCommand() *cobra.Command {
	var o output
	cmd := asking(&cobra.Command{
		Use:   "config",
		Short: "Show a node's settings and where each came from, or change them everywhere",
		Example: `  rowcast config
  rowcast config set tables.customers.merge column
  rowcast config set schedule.audit "0 4 * * *"
  rowcast config unset schedule.audit`,
	}, func(cmd *cobra.Command, node *client.Client, _ []string) error {
		settings, err := node.Settings(cmd.Context())
		if err != nil {
			return err
		}
		return show(cmd, o, settings, printSettings)
	})
	o.addFlag(cmd)
	printOne := func(out io.Writer, s api.Setting) { printSettings(out, []api.Setting{s}) }
	cmd.AddCommand(
		settingCommand("get KEY", "Print the value that the node runs with", 1, printValue,
			func(cmd *cobra.Command, node *client.Client, args []string) (api.Setting, error) {
				return node.Setting(cmd.Context(), args[0])
			}),
		settingCommand("set KEY VALUE", "Change a table's setting or a schedule on every node that does not set it itself", 2, printOne,
			func(cmd *cobra.Command, node *client.Client, args []string) (api.Setting, error) {
				return node.Set(cmd.Context(), args[0], args[1])
			}),
		settingCommand("unset KEY", "Undo a set, on every node", 1, printOne,
			func(cmd *cobra.Command, node *client.Client, args []string) (api.Setting, error) {
				return node.Unset(cmd.Context(), args[0])
			}),
	)
	return cmd
}

func settingCommand(use, short string, args int, text func(io.Writer, api.Setting), ask func(*cobra.Command, *client.Client, []string) (api.Setting, error)) *cobra.Command {
	var o output
	example := "  rowcast config " + strings.NewReplacer("KEY", "schedule.audit", "VALUE", `"0 4 * * *"`).Replace(use)
	cmd := asking(&cobra.Command{Use: use, Short: short, Example: example, Args: showingForm(cobra.ExactArgs(args))}, func(cmd *cobra.Command, node *client.Client, args []string) error {
		setting, err := ask(cmd, node, args)
		if err != nil {
			return err
		}
		return show(cmd, o, setting, text)
	})
	o.addFlag(cmd)
	return cmd
}

func printSettings(out io.Writer, settings []api.Setting) {
	rows := [][]string{{"KEY", "VALUE", "FROM"}}
	for _, s := range settings {
		if s.Overrides != "" {
			s.Source += ", which beats the cluster's " + s.Overrides
		}
		value := strings.ReplaceAll(s.Value, "\n", " ") // a query's SQL may have several lines
		rows = append(rows, []string{s.Key, cmp.Or(value, "-"), s.Source})
	}
	printTable(out, rows)
}

func printValue(out io.Writer, s api.Setting) {
	for line := range strings.SplitSeq(s.Value, "\n") {
		fmt.Fprintln(out, plain(line))
	}
}
