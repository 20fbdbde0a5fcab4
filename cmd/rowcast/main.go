// Rowcast keeps tables equal across SQLite and PostgreSQL databases that all take writes.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"
	_ "time/tzdata" // for schedules with a zone, in containers that have none

	"github.com/spf13/cobra"
)

const (
	exitFailure = 1
	exitUsage   = 2
)

func main() {
	// Go ends a crashed program with status 2, which here means wrong usage, and
	// after which systemd does not restart it. With this a crash ends in SIGABRT.
	debug.SetTraceback("crash")
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the program at once
	cmd, err := rootCommand().ExecuteContextC(ctx)
	var failed failure
	var code exitCode
	switch {
	case err == nil:
	case errors.As(err, &code):
		os.Exit(int(code))
	case errors.As(err, &failed):
		if failed.error != errReported {
			fmt.Fprintln(os.Stderr, "rowcast:", withoutPasswords(err.Error(), os.Args[1:]))
		}
		os.Exit(exitFailure)
	default:
		fmt.Fprintf(os.Stderr, "rowcast: %v\nRun '%s --help' for usage.\n", withoutPasswords(err.Error(), os.Args[1:]), cmd.CommandPath())
		os.Exit(exitUsage)
	}
}

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "rowcast",
		Short: "Keep tables equal across SQLite and PostgreSQL databases that all take writes",
		Long: `rowcast keeps tables equal across SQLite and PostgreSQL databases that all take writes.
Run one beside each database. The application keeps its driver, its SQL and its schema.`,
		Example: `  rowcast demo
  rowcast run --db shop.db
  rowcast run --db postgres://localhost/hq --peer 127.0.0.1:2334 --listen 127.0.0.1:2336 --http 127.0.0.1:2337
  rowcast status`,
		Version:       versionLine(),
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.SetVersionTemplate("{{.Version}}\n")
	root.AddCommand(
		demoCommand(),
		runCommand(),
		statusCommand(),
		waitCommand(),
		tokenCommand(),
		lockCommand(),
		homeCommand(),
		verifyCommand(),
		membersCommand(),
		configCommand(),
		syncCommand(),
		pauseCommand(),
		resumeCommand(),
		conflictsCommand(),
		planCommand(),
		benchCommand(),
		doctorCommand(),
		uninstallCommand(),
		secretCommand(),
		versionCommand(),
	)
	return root
}

// failure is an error of a command's work. Any other error is one of usage.
type failure struct{ error }

// usageError is one of usage that only a command's work can find.
type usageError struct{ error }

// errReported ends a command that has printed what is wrong itself.
var errReported = errors.New("failed")

// showingForm makes a check of the number of arguments say what the command takes.
func showingForm(check cobra.PositionalArgs) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if check(cmd, args) == nil {
			return nil
		}
		return fmt.Errorf("got %s; the form is: %s %s", counted(len(args), "argument"), cmd.Parent().CommandPath(), cmd.Use)
	}
}

// action makes a command's RunE.
func action(run func(cmd *cobra.Command, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		err := run(cmd, args)
		if err == nil || errors.As(err, new(exitCode)) || errors.As(err, &usageError{}) {
			return err
		}
		return failure{err}
	}
}
