package e2e

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/rowcast/rowcast/internal/testkit"
)

// startUnwatched runs a sidecar that is expected to fail. It returns once the log has the text.
func startUnwatched(t *testing.T, db, text string) (cmd *exec.Cmd, log string) {
	t.Helper()
	output, err := os.Create(filepath.Join(t.TempDir(), "log"))
	testkit.Check(t, err)
	defer output.Close()
	cmd = exec.CommandContext(t.Context(), program(t), "run", "--db", db, "--listen", "127.0.0.1:0", "--http", "off")
	cmd.Dir, cmd.Stderr = t.TempDir(), output
	testkit.Check(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() }) // The end of the test kills it.
	eventually(t, func() error {
		written, err := os.ReadFile(output.Name())
		log = string(written)
		return errors.Join(err, hasText(log, []string{text}))
	})
	return cmd, log
}

func TestCase52_PasswordIsNeverShown(t *testing.T) {
	t.Parallel()
	const url = "postgres://app:P@ssw0rdTail@127.0.0.1:1/shop"
	_, shown := startUnwatched(t, url, "127.0.0.1:1")
	for _, args := range [][]string{
		{"doctor", "--db", url},
		{"uninstall", "--db", url},
		{"run", url},
		{"run", "--config=" + url},
		{"doctor", "--db", "postgres://app:P/ssw0rdTail@127.0.0.1:1/shop"},
		{"doctor", "--db", "sslmode=disable password=P@ssw0rdTail"},
		{"doctor", "--db", "app:P@ssw0rdTail@127.0.0.1/shop"},
	} {
		result := rowcast(t, args...)
		if result.Code == 0 || result.Stderr == "" {
			t.Errorf("%q gave %+v", args, result)
		}
		shown += result.Stdout + result.Stderr
	}
	if strings.Contains(shown, "Tail") {
		t.Errorf("the password shows in:\n%s", shown)
	}
}

func TestCase52_SystemdRestartsAfterACrashAndNotAfterBadOptions(t *testing.T) {
	t.Parallel()
	unit, err := os.ReadFile("../deploy/systemd/rowcast.service")
	testkit.Check(t, err)
	final := strings.Fields(string(regexp.MustCompile(`(?m)^RestartPreventExitStatus=(.*)`).FindSubmatch(unit)[1]))
	db := newSite(t, "a", sqlite, tableT).DB

	for options, cause := range map[string]string{
		"planner: {every: 1ns}": "too short",
		"secret_file: " + writeConfig(t, "#my cluster secret\n0123456789abcdef"): "no comments",
	} {
		result := rowcast(t, "run", "--db", db, "--config", writeConfig(t, options))
		wantText(t, result.Stderr, cause)
		if !slices.Contains(final, strconv.Itoa(result.Code)) {
			t.Errorf("%s ends with status %d, after which systemd starts it again", options, result.Code)
		}
	}

	// Go's runtime ends a program after this signal as it does after a panic.
	cmd, _ := startUnwatched(t, db, "replicating")
	testkit.Check(t, cmd.Process.Signal(syscall.SIGQUIT))
	if err := cmd.Wait(); err == nil || slices.Contains(final, strconv.Itoa(cmd.ProcessState.ExitCode())) {
		t.Errorf("a crash ends with %v, after which systemd does not start it again", err)
	}
}
