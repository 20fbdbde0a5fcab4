package postgres

import (
	"context"
	"errors"
	"strconv"

	"github.com/jackc/pgx/v5/pgconn"
)

const errPooled = unfitError("the address is that of a pooler, such as PgBouncer, that shares sessions between clients; " +
	"rowcast's settings and its lock would pass to the application's sessions; " +
	"give rowcast the address of PostgreSQL itself, or of a pool in session mode")

// refuseSharedSessions fails unless each connection keeps one of the server's
// sessions to itself. It sets nothing, since the application may get that session next.
func (db *DB) refuseSharedSessions(ctx context.Context) (err error) {
	first, err := pgconn.ConnectConfig(ctx, &db.config.Config)
	if err != nil {
		return err
	}
	defer first.Close(ctx)
	firstPID, err := backendPID(ctx, first)
	if err != nil || firstPID == strconv.Itoa(int(first.PID())) {
		return err // a pooler would have announced a made-up process
	}
	second, err := pgconn.ConnectConfig(ctx, &db.config.Config)
	if err != nil {
		return err
	}
	defer second.Close(ctx)
	// A pool that hands out its latest session gives both clients the same one.
	// A pool that hands them out in turn gives one client two.
	clients := []*pgconn.PgConn{first, second}
	pids := []string{firstPID, ""}
	for round := range 16 {
		i := round / 2 % 2
		pid, err := backendPID(ctx, clients[i])
		if err != nil {
			return err
		}
		if pid == pids[1-i] || pids[i] != "" && pid != pids[i] {
			return errPooled
		}
		pids[i] = pid
	}
	return nil
}

func backendPID(ctx context.Context, pg *pgconn.PgConn) (string, error) {
	results, err := pg.Exec(ctx, "SELECT pg_catalog.pg_backend_pid()").ReadAll()
	if err != nil {
		return "", err
	}
	if len(results) != 1 || len(results[0].Rows) != 1 {
		return "", errors.New("the server did not name its session")
	}
	return string(results[0].Rows[0][0]), nil
}
