package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/client"
)

func lockCommand() *cobra.Command {
	var o client.OpenOptions
	var shared bool
	cmd := asking(&cobra.Command{
		Use:   "lock TABLE -- COMMAND...",
		Short: "Run a command on current data, holding a table's lock",
		Long: `Take a table's lock, bring the table up to date, and run a command. The exit code is the
command's. If the lease is lost the command is stopped, and the exit code is 1.
The command finds the fencing token in ROWCAST_FENCING_TOKEN.

Locks are advisory: SQL that takes none is not stopped.`,
		Example: `  rowcast lock stock --wait 30s -- sqlite3 shop.db 'UPDATE stock SET n = n - 1 WHERE id = 7'
  rowcast lock stock --shared -- ./report.sh`,
		Args: func(cmd *cobra.Command, args []string) error {
			if cmd.ArgsLenAtDash() != 1 || len(args) < 2 {
				return errors.New("name one table, then --, then the command")
			}
			return nil
		},
	}, func(cmd *cobra.Command, node *client.Client, args []string) error {
		o.Mode = api.ModeWrite
		if shared {
			o.Mode = api.ModeStrong
		}
		return runLocked(cmd, node, args[0], o, args[1:])
	})
	flags := cmd.Flags()
	flags.BoolVar(&shared, "shared", false, "take a shared lock, for reading")
	flags.StringArrayVar(&o.Key, "key", nil, "lock one row: repeat with the `VALUE` of each column of its key")
	flags.DurationVar(&o.Wait, "wait", 0, "wait this long for the lock, instead of failing at once")
	flags.DurationVar(&o.Lease, "lease", 0, "how long the lock outlasts a crash (default 10s, which is the most)")
	flags.StringVar((*string)(&o.Missing), "missing", "", "`allow` or refuse to run if an earlier holder's writes are out of reach")
	return cmd
}

// exitCode ends the program with another program's code.
type exitCode int

func (c exitCode) Error() string { return fmt.Sprintf("exit status %d", int(c)) }

func runLocked(cmd *cobra.Command, node *client.Client, table string, o client.OpenOptions, command []string) error {
	// An interrupt ends the wait, but once the command runs the lease must outlast it.
	leaseCtx, abandon := context.WithCancel(context.WithoutCancel(cmd.Context()))
	defer abandon()
	disarm := context.AfterFunc(cmd.Context(), abandon)
	handle, err := node.Open(leaseCtx, table, o)
	disarm()
	if err != nil {
		return err
	}
	if len(handle.OutOfReach) > 0 {
		fmt.Fprintf(cmd.ErrOrStderr(), "rowcast: what %s wrote under this lock may be missing here\n", plain(strings.Join(handle.OutOfReach, ", ")))
	}
	child := exec.CommandContext(handle.Context(), command[0], command[1:]...)
	child.Stdin, child.Stdout, child.Stderr = cmd.InOrStdin(), cmd.OutOrStdout(), cmd.ErrOrStderr()
	child.Env = append(os.Environ(), fmt.Sprintf("ROWCAST_FENCING_TOKEN=%d", handle.Fence))
	signal := isolate(child)
	// Without the lease there is no time for a gentle end: the next holder is about to start.
	child.Cancel = func() error { return signal(syscall.SIGKILL) }
	err = child.Start()
	if err == nil {
		stop := context.AfterFunc(cmd.Context(), func() { _ = signal(syscall.SIGTERM) }) // it may have ended
		err = child.Wait()
		stop()
	}
	closeCtx, cancel := context.WithTimeout(context.WithoutCancel(leaseCtx), 10*time.Second)
	defer cancel()
	if _, closeErr := handle.Close(closeCtx); errors.Is(closeErr, client.ErrLeaseLost) {
		return fmt.Errorf("the command did not finish under the lock: %w", closeErr)
	} else if closeErr != nil {
		fmt.Fprintln(cmd.ErrOrStderr(), "rowcast: the lock is left to expire:", closeErr)
	}
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		if status, ok := exit.Sys().(syscall.WaitStatus); ok && status.Signaled() {
			return exitCode(128 + int(status.Signal()))
		}
		return exitCode(exit.ExitCode())
	}
	return err
}

func homeCommand() *cobra.Command {
	var force bool
	cmd := asking(&cobra.Command{
		Use:   "home TABLE NODE",
		Short: "Move the granting of a table's locks to another node",
		Long: `Make NODE the home of a table: the node that grants its locks. It starts once the old home
has given the table up and its leases have run out, which takes 11 seconds.

Use --force only if the old home is stopped. If it is merely cut off, both will grant locks.`,
		Example: "  rowcast home stock hq",
		Args:    showingForm(cobra.ExactArgs(2)),
	}, func(cmd *cobra.Command, node *client.Client, args []string) error {
		if err := node.MoveHome(cmd.Context(), args[0], args[1], force); err != nil {
			return err
		}
		fmt.Fprintf(cmd.OutOrStdout(), "The home of %s is %s.\n", plain(args[0]), plain(args[1]))
		return nil
	})
	cmd.Flags().BoolVar(&force, "force", false, "do not wait for an old home that cannot be reached")
	return cmd
}

func tokenCommand() *cobra.Command {
	return asking(&cobra.Command{
		Use:   "token [TABLE...]",
		Short: "Print a token for the writes committed here, which other nodes can wait for",
		Example: `  token=$(rowcast token)
  rowcast wait --token "$token" --http 127.0.0.1:2337`,
		Args: cobra.ArbitraryArgs,
	}, func(cmd *cobra.Command, node *client.Client, tables []string) error {
		token, err := node.Token(cmd.Context(), tables...)
		if err == nil {
			fmt.Fprintln(cmd.OutOrStdout(), token)
		}
		return err
	})
}

func waitForToken(cmd *cobra.Command, node *client.Client, o output, token string, timeout time.Duration) error {
	if err := node.WaitToken(cmd.Context(), token, timeout); err != nil {
		return err
	}
	return show(cmd, o, api.Token{Token: token}, func(out io.Writer, _ api.Token) { fmt.Fprintln(out, "This node has the token's writes.") })
}

// tableFlags is a table's four flags in words.
func tableFlags(t api.Table) string {
	var words []string
	add := func(set bool, word string) {
		if set {
			words = append(words, word)
		}
	}
	add(t.Partial, "partial")
	add(t.Changed, "changed")
	add(t.Exceeded, "exceeded")
	add(t.OutOfTouch, "out of touch")
	add(t.WriteLocked, "write-locked")
	add(t.ReadLocks > 0, fmt.Sprintf("read locks: %d", t.ReadLocks))
	add(t.Home != "", "home: "+t.Home)
	return cmp.Or(strings.Join(words, ", "), "-")
}
