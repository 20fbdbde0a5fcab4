package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/client"
)

func syncCommand() *cobra.Command {
	var o output
	var peer string
	var timeout time.Duration
	cmd := asking(&cobra.Command{
		Use:   "sync [audit|purge]",
		Short: "Replicate now, outside the windows, or run a scheduled job now",
		Long: `Open the windows on this node's links, wait as rowcast wait does, and close them again.
A paused link stays paused. Given the name of a scheduled job, run that instead.`,
		Example: "  rowcast sync\n  rowcast sync --peer ship --timeout 1h\n  rowcast sync audit",
		Args:    showingForm(cobra.MaximumNArgs(1)),
	}, func(cmd *cobra.Command, node *client.Client, args []string) error {
		switch {
		case timeout <= 0:
			return usageError{errors.New("--timeout must be above zero")}
		case len(args) == 1 && (peer != "" || cmd.Flags().Changed("timeout")):
			return usageError{errors.New("a job takes neither --peer nor --timeout")}
		case len(args) == 1:
			job, err := node.RunJob(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			return show(cmd, o, job, func(out io.Writer, job api.Schedule) { fmt.Fprintf(out, "The %s has run.\n", job.Name) })
		}
		waited, err := node.Sync(cmd.Context(), peer, timeout)
		if err != nil {
			return err
		}
		return show(cmd, o, waited, printWaited)
	})
	cmd.Flags().StringVar(&peer, "peer", "", "open only the link to the member with this `NAME`")
	cmd.Flags().DurationVar(&timeout, "timeout", 10*time.Minute, "fail after this long")
	o.addFlag(cmd)
	return cmd
}

func pauseCommand() *cobra.Command {
	return linkCommand(&cobra.Command{
		Use:   "pause [MEMBER]",
		Short: "Keep rows off the link to one member, or off all this node's links",
		Long: `Keep rows off the link to one member, or off all this node's links, in both directions,
until rowcast resume. It outlasts a restart. Rows may still reach the member through others.`,
		Example: "  rowcast pause ship\n  rowcast pause",
	}, (*client.Client).Pause)
}

func resumeCommand() *cobra.Command {
	return linkCommand(&cobra.Command{
		Use:     "resume [MEMBER]",
		Short:   "Undo this node's pause of one link, or all its pauses",
		Example: "  rowcast resume ship\n  rowcast resume",
	}, (*client.Client).Resume)
}

func linkCommand(cmd *cobra.Command, ask func(*client.Client, context.Context, string) (api.Paused, error)) *cobra.Command {
	var o output
	cmd.Args = showingForm(cobra.MaximumNArgs(1))
	o.addFlag(cmd)
	return asking(cmd, func(cmd *cobra.Command, node *client.Client, args []string) error {
		paused, err := ask(node, cmd.Context(), strings.Join(args, ""))
		if err != nil {
			return err
		}
		return show(cmd, o, paused, printPaused)
	})
}

func printPaused(out io.Writer, p api.Paused) {
	switch {
	case p.All:
		fmt.Fprintln(out, "Paused: every link")
	case len(p.Peers) > 0:
		fmt.Fprintln(out, "Paused:", plain(strings.Join(p.Peers, ", ")))
	default:
		fmt.Fprintln(out, "This node has paused no link.")
	}
}
