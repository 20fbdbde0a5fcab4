package sidecar

import (
	"context"

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/admin/doctor"
	"github.com/rowcast/rowcast/sidecar/internal/admin/uninstall"
)

// DoctorOptions configure Doctor.
type DoctorOptions struct {
	Config config.Config
	// SQL asks for the statements that a node would install.
	SQL bool
}

// Doctor says which tables a node would replicate, and what to beware of. It
// changes nothing, and works beside a running node.
func Doctor(ctx context.Context, o DoctorOptions) (api.Diagnosis, error) {
	cfg, err := o.Config.Resolve()
	if err != nil {
		return api.Diagnosis{}, err
	}
	return doctor.Examine(ctx, cfg, o.SQL)
}

// UninstallOptions configure Uninstall.
type UninstallOptions struct {
	Config config.Config
	// Confirm, if set, is called with a description of the changes that no peer
	// is known to hold, if there are any. If it fails, nothing is removed.
	Confirm func(unsent string) error
}

// Uninstall removes all that rowcast has added to a database, leaves the data,
// and reports whether rowcast was there. It fails while a node runs on it.
func Uninstall(ctx context.Context, o UninstallOptions) (removed bool, err error) {
	cfg, err := o.Config.Resolve()
	if err != nil {
		return false, err
	}
	return uninstall.Run(ctx, cfg, o.Confirm)
}
