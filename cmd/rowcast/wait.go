package main

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/client"
)

func waitCommand() *cobra.Command {
	var o output
	var timeout time.Duration
	var token string
	cmd := asking(&cobra.Command{
		Use:   "wait",
		Short: "Wait until this node and every reachable member hold each other's writes",
		Long: `Wait until this node and every reachable member hold, on disk, the writes that any
of them had committed when the wait began. Members that cannot be reached are named.`,
		Example: "  rowcast wait\n  rowcast wait --timeout 10m --http 127.0.0.1:2337",
	}, func(cmd *cobra.Command, node *client.Client, _ []string) error {
		if timeout <= 0 {
			return usageError{errors.New("--timeout must be above zero")}
		}
		if cmd.Flags().Changed("token") {
			return waitForToken(cmd, node, o, token, timeout)
		}
		waited, err := node.Wait(cmd.Context(), timeout)
		if err != nil {
			return err
		}
		return show(cmd, o, waited, printWaited)
	})
	cmd.Flags().DurationVar(&timeout, "timeout", time.Minute, "fail after this long")
	cmd.Flags().StringVar(&token, "token", "", "wait only for the writes behind a `TOKEN` from rowcast token")
	o.addFlag(cmd)
	return cmd
}

func printWaited(out io.Writer, w api.Waited) {
	fmt.Fprintln(out, "In sync:", plain(strings.Join(w.Members, ", ")))
	if len(w.Held) > 0 {
		fmt.Fprintln(out, "Held back by a pause or a window:", plain(strings.Join(w.Held, ", ")))
	}
	if len(w.Unreached) > 0 {
		fmt.Fprintln(out, "Not reached:", plain(strings.Join(w.Unreached, ", ")))
	}
}
