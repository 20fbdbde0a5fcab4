package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/rowcast/rowcast/sidecar/config"
)

func secretCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "secret",
		Short:   "Print a new cluster secret",
		Long:    "Print a new cluster secret. Whoever holds it is a member, and can read and write every replicated table.",
		Example: "  (umask 077; rowcast secret > rowcast.secret)",
		Args:    cobra.NoArgs,
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			_, err := fmt.Fprintln(cmd.OutOrStdout(), config.NewSecret().Reveal()[0])
			return err
		}),
	}
}
