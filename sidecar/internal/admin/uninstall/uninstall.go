// Package uninstall takes rowcast out of a database.
package uninstall

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/host/database"
)

// Run removes rowcast, and reports whether it was there. If changes are unsent,
// it first describes them to confirm, if there is one, whose error stops it. It
// holds the sidecar's lock throughout.
func Run(ctx context.Context, cfg config.Config, confirm func(unsent string) error) (removed bool, err error) {
	db, err := database.Open(ctx, cfg, database.Existing, nil)
	if err != nil {
		return false, err
	}
	defer db.Close()
	installed, err := db.Installed(ctx)
	if err != nil {
		return false, err
	}
	if installed && confirm != nil {
		unsent, err := findUnsent(ctx, db)
		if err != nil {
			// A damaged installation must still come out.
			unsent = fmt.Sprintf("rowcast cannot tell whether changes are unsent (%v)", err)
		}
		if unsent != "" {
			if err := confirm(unsent); err != nil {
				return false, err
			}
		}
	}
	// Even where it is not installed, an interrupted run may have left something.
	return installed, remove(ctx, db)
}

func findUnsent(ctx context.Context, db database.Database) (string, error) {
	logged, err := db.Backlog(ctx)
	if err != nil {
		return "", err
	}
	s, err := store.Open(ctx, db, store.Options{Now: time.Now, Random: rand.Uint64, Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		return "", err
	}
	var parts []string
	if logged > 0 {
		parts = append(parts, fmt.Sprintf("%d made since rowcast last ran", logged))
	}
	if tables := s.Deliveries().Unsent(); tables != nil {
		parts = append(parts, "some to "+strings.Join(tables, ", ")+" that no peer is known to hold")
	}
	if parts == nil {
		return "", nil
	}
	return "changes are unsent: " + strings.Join(parts, ", and "), nil
}

// lockPatience is how long the application may keep its database locked.
const lockPatience = 30 * time.Second

func remove(ctx context.Context, db database.Database) error {
	for deadline := time.Now().Add(lockPatience); ; {
		err := db.Uninstall(ctx)
		if !errors.Is(err, dbadapter.ErrBusy) {
			return err
		} else if time.Now().After(deadline) {
			return fmt.Errorf("%w; end the application's long transaction, and uninstall again", err)
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(100 * time.Millisecond):
		}
	}
}
