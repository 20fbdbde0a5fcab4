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

func membersCommand() *cobra.Command {
	var o output
	cmd := asking(&cobra.Command{
		Use:     "members",
		Short:   "List the cluster's nodes, with their states and lag",
		Example: "  rowcast members\n  rowcast members remove shop7",
	}, func(cmd *cobra.Command, node *client.Client, _ []string) error {
		members, err := node.Members(cmd.Context())
		if err != nil {
			return err
		}
		return show(cmd, o, members, func(out io.Writer, members []api.Member) { printTable(out, memberRows(members)) })
	})
	o.addFlag(cmd)
	cmd.AddCommand(asking(&cobra.Command{
		Use:   "remove NAME|ID",
		Short: "Retire a node that is gone for good, so that nothing waits for it",
		Long: `Retire a node that is gone for good, so that no purge waits for it and nobody dials it.
If it does come back it joins again. To shut it out, replace the cluster's secret.`,
		Example: "  rowcast members remove shop7",
		Args:    showingForm(cobra.ExactArgs(1)),
	}, func(cmd *cobra.Command, node *client.Client, args []string) error {
		removed, err := node.RemoveMember(cmd.Context(), args[0])
		if err == nil {
			fmt.Fprintln(cmd.OutOrStdout(), "Retired", plain(removed.ID))
		}
		return err
	}))
	return cmd
}

func memberRows(members []api.Member) [][]string {
	rows := [][]string{{"MEMBER", "ENGINE", "VERSION", "STATE", "LAG", "LINKS", "ADDRESSES"}}
	for _, m := range members {
		state, lag := string(m.State), "none"
		if m.Self {
			state += " (this node)"
		} else if !m.LastSeen.IsZero() {
			state += fmt.Sprintf(" (seen %s ago)", time.Since(m.LastSeen).Round(time.Second))
		}
		if m.LagSeconds > 0 {
			lag = seconds(m.LagSeconds).String()
		}
		if m.LagRows > 0 {
			lag += ", " + counted(m.LagRows, "row")
		}
		rows = append(rows, []string{m.Name, m.Engine, m.Version, state, lag, strconv.Itoa(len(m.Neighbours)), cmp.Or(strings.Join(m.Addresses, " "), "none")})
	}
	return rows
}
