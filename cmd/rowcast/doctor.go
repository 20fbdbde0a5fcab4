package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rowcast/rowcast/sidecar"
	"github.com/rowcast/rowcast/sidecar/api"
)

func doctorCommand() *cobra.Command {
	var f nodeFlags
	var o output
	var sql bool
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Say what will replicate, what will not, and what to do about it",
		Long: `Say of each table whether it will replicate and by which identity, and name each
hazard with its remedy. It changes nothing, and works beside a running sidecar.`,
		Example: "  rowcast doctor --db shop.db\n  rowcast doctor --db postgres://localhost/hq --sql",
		Args:    cobra.NoArgs,
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			cfg, err := f.load()
			if err != nil {
				return err
			}
			diagnosis, err := sidecar.Doctor(cmd.Context(), sidecar.DoctorOptions{Config: cfg, SQL: sql})
			if err != nil {
				return err
			}
			if sql {
				return show(cmd, o, diagnosis, printSQL)
			}
			return show(cmd, o, diagnosis, printDiagnosis)
		}),
	}
	f.addDatabase(cmd)
	f.addTables(cmd)
	o.addFlag(cmd)
	cmd.Flags().BoolVar(&sql, "sql", false, "print the SQL that rowcast would install")
	return cmd
}

func printSQL(out io.Writer, d api.Diagnosis) {
	for _, statement := range d.SQL {
		fmt.Fprintf(out, "%s;\n\n", strings.TrimRight(statement, ";\n"))
	}
}

func printDiagnosis(out io.Writer, d api.Diagnosis) {
	state := "rowcast is not installed"
	if d.Installed {
		state = "rowcast is installed"
	}
	hazards, replicated := 0, 0
	section := func(heading string, found []string) {
		fmt.Fprintln(out, plain(heading))
		for _, hazard := range found {
			fmt.Fprintln(out, "  !", plain(hazard))
		}
		hazards += len(found)
	}
	section(fmt.Sprintf("%s (%s): %s", d.DB, d.Engine, state), d.Hazards)
	if len(d.Notes) > 0 {
		fmt.Fprintln(out, "\nCheck in the application, since the database does not show it:")
	}
	for _, note := range d.Notes {
		fmt.Fprintln(out, "  -", plain(note))
	}
	fmt.Fprintln(out)
	for _, t := range d.Tables {
		if t.Replicates {
			replicated++
			section(fmt.Sprintf("%s: replicates by %s (%s)", t.Name, t.Identity, strings.Join(t.Key, ", ")), t.Hazards)
		} else {
			section(fmt.Sprintf("%s: does NOT replicate: %s", t.Name, t.Reason), t.Hazards)
		}
	}
	if len(d.Tables) == 0 {
		fmt.Fprintln(out, "It has no tables. A node that names a peer will create the cluster's.")
		return
	}
	fmt.Fprintf(out, "\nTables that replicate: %d of %d. Hazards: %d.\n", replicated, len(d.Tables), hazards)
}
