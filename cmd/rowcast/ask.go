package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"text/tabwriter"
	"unicode"

	"github.com/spf13/cobra"

	"github.com/rowcast/rowcast/sidecar/client"
	"github.com/rowcast/rowcast/sidecar/config"
)

// asking completes a command that asks a running node.
func asking(cmd *cobra.Command, run func(cmd *cobra.Command, node *client.Client, args []string) error) *cobra.Command {
	var f nodeFlags
	cmd.Flags().StringVar(&f.HTTP, "http", "", "`HOST:PORT` or URL of the node's API (default "+config.DefaultHTTP+")")
	cmd.Flags().StringVar(&f.HTTPTokenFile, "http-token-file", "", "the `FILE` with the API's token; or set ROWCAST_HTTP_TOKEN")
	cmd.Flags().StringVar(&f.HTTPCA, "http-ca", "", "use TLS, and trust the authorities in this PEM `FILE`")
	cmd.Flags().StringVar(&f.file, "config", "", "the node's YAML `FILE`, to find its API in")
	if cmd.Args == nil {
		cmd.Args = cobra.NoArgs
	}
	cmd.RunE = action(func(cmd *cobra.Command, args []string) error {
		access, err := config.LoadHTTP(f.file, os.Getenv, f.Overrides)
		if err != nil {
			return usageError{err}
		}
		err = run(cmd, client.New(client.Options{Address: access.URL, Token: string(access.Token), TLS: access.TLS}), args)
		switch {
		case errors.Is(err, client.ErrToken):
			return fmt.Errorf("%w; give it with --http-token-file or ROWCAST_HTTP_TOKEN", err)
		case errors.Is(err, client.ErrUntrusted):
			return fmt.Errorf("%w; use a name that it holds, and give its authority with --http-ca", err)
		case errors.Is(err, client.ErrNoNode):
			return fmt.Errorf("%w; start one with rowcast run, or give its address with --http", err)
		}
		return err
	})
	return cmd
}

// output is a command's choice between text and JSON.
type output struct{ json bool }

func (o *output) addFlag(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&o.json, "json", false, "print JSON")
}

// show prints an answer as JSON, or else with text.
func show[Answer any](cmd *cobra.Command, o output, answer Answer, text func(io.Writer, Answer)) error {
	if !o.json {
		text(cmd.OutOrStdout(), answer)
		return nil
	}
	encoder := json.NewEncoder(cmd.OutOrStdout())
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(answer)
}

// printTable aligns rows under the first.
func printTable(out io.Writer, rows [][]string) {
	var aligned strings.Builder
	w := tabwriter.NewWriter(&aligned, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for _, cell := range row {
			fmt.Fprint(w, plain(cell), "\t")
		}
		fmt.Fprintln(w)
	}
	w.Flush()
	for line := range strings.Lines(aligned.String()) {
		fmt.Fprintln(out, strings.TrimRight(line, " \n"))
	}
}

// counted is "1 row" or "2 rows".
func counted[N int | int64](n N, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

// plain keeps names that users chose from steering the terminal.
func plain(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return unicode.ReplacementChar
		}
		return r
	}, text)
}
