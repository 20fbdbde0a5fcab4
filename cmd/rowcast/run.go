package main

import (
	"cmp"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/rowcast/rowcast/sidecar"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/config"
)

// nodeFlags are the options of commands that open a database.
type nodeFlags struct {
	file string
	config.Overrides
}

func (f *nodeFlags) addDatabase(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&f.DB, "db", "", "a SQLite file, or a postgres:// URL: `PATH|URL`")
	flags.StringVar(&f.file, "config", "", "a YAML `FILE`; flags beat ROWCAST_* variables, which beat the file")
}

func (f *nodeFlags) addTables(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringArrayVar(&f.Include, "table", nil, "replicate only this `NAME` or glob; repeatable (default: every table with a key)")
	flags.StringArrayVar(&f.Exclude, "exclude", nil, "leave out this `NAME` or glob; repeatable")
}

func (f *nodeFlags) load() (config.Config, error) {
	cfg, err := config.Load(f.file, os.Getenv, f.Overrides)
	if err != nil {
		return cfg, usageError{err}
	}
	return cfg, nil
}

func runCommand() *cobra.Command {
	var f nodeFlags
	var keepJournalMode bool
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Run a sidecar beside one database",
		Long: `Run a sidecar beside one database, until SIGTERM or Ctrl-C. SIGHUP reloads its files.

A database with no tables that names a peer gets the cluster's tables and rows.
Databases that both hold rows are merged. Without a secret, a node keeps to loopback.`,
		Example: `  # Two databases on one machine
  rowcast run --db a.db --node a
  rowcast run --db b.db --node b --listen 127.0.0.1:2336 --http 127.0.0.1:2337 --peer 127.0.0.1:2334

  # A shop and its head office, which both have the file from 'rowcast secret'
  rowcast run --db postgres://localhost/hq --secret-file rowcast.secret
  rowcast run --db shop.db --secret-file rowcast.secret --peer hq.example.com:2334`,
		Args: cobra.NoArgs,
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			if cmd.Flags().Changed("keep-journal-mode") {
				f.KeepJournalMode = &keepJournalMode
			}
			return run(cmd, &f)
		}),
	}
	f.addDatabase(cmd)
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVar(&f.Node, "node", "", "the node's `NAME` (default: kept in the database, first the host's)")
	flags.StringVar(&f.Listen, "listen", "", "`HOST:PORT` for peers (default 127.0.0.1:2334; all interfaces with a secret)")
	flags.StringArrayVar(&f.Peers, "peer", nil, "a peer's `HOST:PORT`, udp://HOST:PORT or srv://NAME; repeatable")
	flags.BoolVar(&f.MDNS, "mdns", false, "find members on the LAN by multicast DNS; needs a secret")
	flags.StringVar(&f.Advertise, "advertise", "", "the `HOST:PORT` at which others dial this node, or off (default: as neighbours see it)")
	flags.StringVar(&f.HTTP, "http", "", "`HOST:PORT` of the API, or off (default "+config.DefaultHTTP+")")
	flags.StringVar(&f.HTTPTokenFile, "http-token-file", "", "the `FILE` with the API's token, needed beyond loopback; or set ROWCAST_HTTP_TOKEN")
	flags.StringVar(&f.HTTPCert, "http-cert", "", "serve the API over TLS, with the certificate in this PEM `FILE`")
	flags.StringVar(&f.HTTPKey, "http-key", "", "the PEM `FILE` with that certificate's key")
	f.addTables(cmd)
	flags.StringVar(&f.Topology, "topology", "", "`auto|fixed`; fixed dials only the named peers (default auto)")
	flags.StringVar(&f.SecretFile, "secret-file", "", "the `FILE` with the cluster's secret; or set ROWCAST_SECRET")
	flags.BoolVar(&keepJournalMode, "keep-journal-mode", false, "do not switch a SQLite database to WAL mode")
	flags.StringVar(&f.LogLevel, "log-level", "", "`debug|info|warn|error` (default info)")
	flags.StringVar(&f.LogFormat, "log-format", "", "`text|json` (default text)")
	return cmd
}

func run(cmd *cobra.Command, f *nodeFlags) error {
	cfg, err := f.load()
	if err != nil {
		return err
	}
	tuneHeap()
	options := sidecar.Options{Config: cfg, Logger: newLogger(cmd.ErrOrStderr(), cfg.Log)}
	if cfg.Log.Format != config.LogJSON && term.IsTerminal(int(os.Stderr.Fd())) {
		options.OnProgress = progressBar(os.Stderr)
	}
	ctx := cmd.Context()
	hangUps := make(chan os.Signal, 1)
	signal.Notify(hangUps, syscall.SIGHUP)
	node, err := sidecar.Start(ctx, options)
	if ctx.Err() != nil && err != nil {
		return nil
	} else if err != nil {
		return err
	}
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case <-hangUps:
			cfg, err = f.load()
			if err == nil {
				err = node.Reload(cfg)
			}
			if err != nil {
				options.Logger.Error("cannot reload the options, so nothing has changed", "error", err)
			}
		}
	}
	defer options.Logger.Info("stopped")
	return node.Close()
}

func newLogger(out io.Writer, log config.Log) *slog.Logger {
	var level slog.Level
	_ = level.UnmarshalText([]byte(cmp.Or(log.Level, "info"))) // config has checked it
	options := &slog.HandlerOptions{Level: level}
	if log.Format == config.LogJSON {
		return slog.New(slog.NewJSONHandler(out, options))
	}
	return slog.New(slog.NewTextHandler(out, options))
}

func progressBar(out io.Writer) func(api.Progress, bool) {
	var bar *progressbar.ProgressBar
	return func(p api.Progress, done bool) {
		// The total is an estimate, and a bar that reaches it ends.
		total := max(p.Total, p.Rows+1)
		if bar == nil {
			bar = progressbar.NewOptions64(total, progressbar.OptionSetWriter(out), progressbar.OptionSetDescription("copying"),
				progressbar.OptionShowCount(), progressbar.OptionShowIts(), progressbar.OptionSetItsString("rows"), progressbar.OptionSetWidth(20))
		}
		if done {
			total = p.Rows
		}
		bar.ChangeMax64(total)
		_ = bar.Set64(p.Rows) // fails only if the terminal has gone
		if done {
			fmt.Fprintln(out)
			bar = nil
		}
	}
}
