package main

import (
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/client"
)

func verifyCommand() *cobra.Command {
	var o output
	var options client.VerifyOptions
	cmd := asking(&cobra.Command{
		Use:   "verify",
		Short: "Compare the real rows with the peers', and mend them if asked",
		Long: `Compare the real rows of every table with those of every member that can be reached,
while writes go on. Exit with 1 if a row differs or is parked, or if nothing could be compared.
Orphans of foreign keys are listed, but do not change the exit code.`,
		Example: "  rowcast verify\n  rowcast verify --table orders --repair",
	}, func(cmd *cobra.Command, node *client.Client, _ []string) error {
		v, err := node.Verify(cmd.Context(), options)
		if err != nil {
			return err
		}
		if err := show(cmd, o, v, printVerification); err != nil || v.Equal {
			return err
		}
		return errReported
	})
	cmd.Flags().BoolVar(&options.Repair, "repair", false, "mend the differences; what is replaced goes to the conflict log")
	cmd.Flags().StringArrayVar(&options.Tables, "table", nil, "compare only the table with this `NAME` (repeatable)")
	o.addFlag(cmd)
	return cmd
}

func printVerification(out io.Writer, v api.Verification) {
	rows := [][]string{{"TABLE", "ROWS", "COMPARED WITH", "RESULT"}}
	var differences, orphans []string
	var all api.VerifiedTable
	for _, t := range v.Tables {
		read, peers := strconv.FormatInt(t.Rows, 10), strings.Join(t.Peers, ", ")
		if len(t.Peers) == 0 {
			read, peers = "-", "nobody"
		}
		rows = append(rows, []string{t.Name, read, peers, tableResult(t)})
		all.Differing, all.Repaired, all.Parked, all.Orphans = all.Differing+t.Differing, all.Repaired+t.Repaired, all.Parked+t.Parked, all.Orphans+t.Orphans
	}
	for _, d := range v.Differences {
		differences = append(differences, describeDifference(d))
	}
	for _, o := range v.Orphans {
		orphans = append(orphans, fmt.Sprintf("%s (%s) is an orphan: %s has no row for %s", o.Table, o.Key, o.Parent, o.Reference))
	}
	printTable(out, rows)
	printList(out, "Differences", andMore(differences, all.Differing+all.Repaired+all.Parked))
	printList(out, "Orphans of foreign keys", andMore(orphans, all.Orphans))
	printList(out, "Not reached", v.Unreached)
	printList(out, "Problems", v.Problems)
	switch {
	case v.Equal:
		fmt.Fprintln(out, "\nEqual on:", plain(strings.Join(v.Members, ", ")))
	case all.Differing > 0:
		fmt.Fprintln(out, "\nThe copies differ. rowcast verify --repair mends what it can.")
	case all.Parked > 0:
		fmt.Fprintln(out, "\nThe copies differ in parked rows. rowcast conflicts, on the node that parked them, says why.")
	default:
		fmt.Fprintln(out, "\nThe copies could not be verified.")
	}
}

func andMore(listed []string, total int) []string {
	if total > len(listed) {
		return append(listed, fmt.Sprintf("and %d more", total-len(listed)))
	}
	return listed
}

func tableResult(t api.VerifiedTable) string {
	var parts []string
	if len(t.Peers) == 0 {
		parts = append(parts, "not compared")
	} else if t.Differing+t.Parked == 0 {
		parts = append(parts, "equal")
	}
	count := func(what string, n int) {
		if n > 0 {
			parts = append(parts, fmt.Sprintf("%s: %d", what, n))
		}
	}
	count("differing", t.Differing)
	count("repaired", t.Repaired)
	count("parked", t.Parked)
	count("orphans", t.Orphans)
	return strings.Join(parts, ", ")
}

func describeDifference(d api.Difference) string {
	text := fmt.Sprintf("%s (%s) ", d.Table, d.Key)
	switch d.Kind {
	case api.RowMissing:
		text += fmt.Sprintf("is on %s and missing on %s", d.Nodes[1], d.Nodes[0])
	case api.RowParked:
		text += "is parked on " + d.Nodes[0]
	default:
		text += fmt.Sprintf("differs between %s and %s in %s", d.Nodes[0], d.Nodes[1], strings.Join(d.Columns, ", "))
	}
	if d.Repaired {
		return text + "; repaired to match " + d.Kept
	} else if d.Unmendable != "" {
		return text + "; repair cannot mend it: " + d.Unmendable
	}
	return text
}

func printLastAudit(out io.Writer, a *api.Audit) {
	if a == nil {
		return
	}
	result := "equal"
	if len(a.Problems) > 0 {
		result = "incomplete"
	} else if !a.Equal {
		result = "not equal"
	}
	fmt.Fprintf(out, "Last audit at %s: %s (%d rows differ, %d repaired, %d orphans)\n", clockTime(a.Time), result, a.Differing, a.Repaired, a.Orphans)
}
