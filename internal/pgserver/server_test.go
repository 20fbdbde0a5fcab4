package pgserver

import (
	"os"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
)

func TestServer_KeepsDataAndSettingsAcrossRestarts(t *testing.T) {
	ctx := t.Context()
	s, err := Start(ctx, Options{Settings: map[string]string{"fsync": "off", "work_mem": "7MB"}})
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	query := func(sql string) (answer string, err error) {
		conn, err := pgx.Connect(ctx, s.URL("postgres"))
		if err != nil {
			return "", err
		}
		defer conn.Close(ctx)
		_, err = conn.Exec(ctx, "CREATE TABLE IF NOT EXISTS first_start AS SELECT pg_postmaster_start_time() AS at")
		if err == nil {
			err = conn.QueryRow(ctx, sql).Scan(&answer)
		}
		return answer, err
	}
	const fingerprint = "SELECT current_setting('work_mem') || ' ' || at FROM first_start"
	before, err := query(fingerprint)
	if err != nil || !strings.HasPrefix(before, "7MB ") {
		t.Fatalf("got %q, %v; want the setting 7MB", before, err)
	}

	for _, halt := range []func() error{s.Stop, s.Crash} {
		if err := halt(); err != nil {
			t.Fatal(err)
		}
		if _, err := query(fingerprint); err == nil {
			t.Fatal("a stopped server answered")
		}
		if err := s.Restart(ctx); err != nil {
			t.Fatal(err)
		}
		if after, err := query(fingerprint); err != nil || after != before {
			t.Fatalf("after a restart got %q, %v; want %q", after, err, before)
		}
	}

	s.settings["no_such_setting"] = "on"
	if err := s.Restart(ctx); err == nil || !strings.Contains(err.Error(), "no_such_setting") {
		t.Errorf("a bad setting gave %v; want the server's complaint", err)
	}
	if err := s.Close(); err != nil {
		t.Fatal(err)
	}
	if _, err := os.Stat(s.dir); !os.IsNotExist(err) {
		t.Errorf("Close left %s behind", s.dir)
	}
}
