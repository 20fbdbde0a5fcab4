package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/rowcast/rowcast/internal/demo"
)

func demoCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "demo",
		Short: "Watch three local SQLite nodes take writes, split, conflict and heal",
		Long: `Start three real sidecars on SQLite files in a temporary directory, write to them, cut
one off, make a conflict, and heal. Every step is checked in the real tables, and the
exit code is 0 only if all of them hold. Nothing is left behind.`,
		Example: "  rowcast demo",
		Args:    cobra.NoArgs,
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			program, err := os.Executable()
			if err != nil {
				return fmt.Errorf("find the rowcast program, to start its sidecars: %w", err)
			}
			return demo.Run(cmd.Context(), program, cmd.OutOrStdout())
		}),
	}
}
