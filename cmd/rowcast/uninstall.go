package main

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/rowcast/rowcast/sidecar"
)

func uninstallCommand() *cobra.Command {
	var f nodeFlags
	var yes bool
	cmd := &cobra.Command{
		Use:   "uninstall",
		Short: "Remove every trace of rowcast from a database, and leave the data",
		Long: `Remove rowcast's triggers and tables, with this node's conflict log and parked rows.
The application's tables and rows stay. Stop the sidecar first. If there are changes
that no peer is known to hold, it asks before it goes on.`,
		Example: "  rowcast uninstall --db shop.db",
		Args:    cobra.NoArgs,
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			cfg, err := f.load()
			if err != nil {
				return err
			}
			options := sidecar.UninstallOptions{Config: cfg}
			if !yes {
				options.Confirm = func(unsent string) error { return confirmUninstall(cmd, plain(unsent)) }
			}
			removed, err := sidecar.Uninstall(cmd.Context(), options)
			if err != nil {
				return err
			}
			if removed {
				fmt.Fprintln(cmd.OutOrStdout(), "Removed rowcast from", plain(cfg.RedactedDB()))
			} else {
				fmt.Fprintln(cmd.OutOrStdout(), "rowcast is not installed in", plain(cfg.RedactedDB()))
			}
			return nil
		}),
	}
	f.addDatabase(cmd)
	cmd.Flags().BoolVarP(&yes, "yes", "y", false, "do not ask, even if changes are unsent")
	return cmd
}

func confirmUninstall(cmd *cobra.Command, unsent string) error {
	if !term.IsTerminal(int(os.Stdin.Fd())) {
		return fmt.Errorf("%s; send them with rowcast run and rowcast wait, or give --yes to keep them in this database only", unsent)
	}
	fmt.Fprintf(cmd.ErrOrStderr(), "rowcast: %s.\nThey would stay in this database only. Uninstall anyway? [y/N] ", unsent)
	answers := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(os.Stdin).ReadString('\n') // the end of input is a no
		answers <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case answer := <-answers:
		if answer == "y" || answer == "yes" {
			return nil
		}
	case <-cmd.Context().Done():
	}
	return errors.New("nothing was removed")
}
