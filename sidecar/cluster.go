package sidecar

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/admin/web"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
)

// Reload gives a running node new options, and reads its secret file again if
// cfg.Secret is empty. Options that take a restart stay as they are, and are
// logged. After an error nothing has changed.
func (n *Node) Reload(cfg config.Config) error {
	n.reloading.Lock()
	defer n.reloading.Unlock()
	cfg, err := cfg.Resolve()
	if err != nil {
		return err
	}
	kept, err := n.settings.Reload(cfg)
	if err != nil {
		return err
	}
	n.endpoint.SetSecrets(cfg.Secret.Reveal())
	if len(kept) > 0 {
		n.opts.Logger.Warn("some changed options take effect only at the next start", "options", strings.Join(kept, ", "))
	}
	n.opts.Logger.Info("reloaded the options", "secrets", len(cfg.Secret.Reveal()))
	return nil
}

// opening puts what the cluster has set in force before the first row is read.
func (n *Node) opening(st *store.Store) error {
	if err := n.settings.Read(st); err != nil {
		return err
	}
	return errors.Join(n.roster.Read(st), n.windows.Read(st))
}

func (n *Node) serveCluster() {
	n.roster.Routes(n.web, n.lags.Lags)
	n.settings.Routes(n.web)
	web.JSON(n.web, "POST /v1/pause", func(r *http.Request) (api.Paused, error) {
		return n.windows.Pause(r.Context(), r.URL.Query().Get("peer"))
	})
	web.JSON(n.web, "POST /v1/resume", func(r *http.Request) (api.Paused, error) {
		return n.windows.Resume(r.Context(), r.URL.Query().Get("peer"))
	})
	web.JSON(n.web, "POST /v1/sync", n.sync)
	web.JSON(n.web, "POST /v1/jobs/{job}", n.runJob)
}

func (n *Node) sync(r *http.Request) (api.Waited, error) {
	timeout, err := web.Duration(r, "timeout", time.Minute)
	if err != nil {
		return api.Waited{}, err
	}
	ctx, cancel := context.WithTimeout(r.Context(), timeout)
	defer cancel()
	shut, err := n.windows.Open(ctx, r.URL.Query().Get("peer"), timeout)
	if err != nil {
		return api.Waited{}, err
	}
	defer shut()
	return n.Wait(ctx)
}

func (n *Node) runJob(r *http.Request) (api.Schedule, error) {
	name := r.PathValue("job")
	i := slices.IndexFunc(n.jobs.Status(), func(job api.Schedule) bool { return job.Name == name })
	err := n.jobs.RunNow(r.Context(), name)
	if i < 0 {
		return api.Schedule{}, web.Refuse(http.StatusNotFound, err)
	}
	return n.jobs.Status()[i], err
}

// describeCluster adds the members, and the reasons why links are paused.
func (n *Node) describeCluster(ctx context.Context, status *api.Status) {
	var problems []string
	status.Members = n.roster.Describe(n.lags.Lags(ctx))
	problems, status.CutOff = n.roster.Problems()
	status.Problems = slices.Concat(status.Problems, problems, n.settings.Problems())
	status.Schedules = append(status.Schedules, n.windows.Status()...)
	for i, l := range status.Links {
		if why := n.windows.Why(l.Node); l.Up && why != "" {
			status.Links[i].Held = why
		}
	}
	if paused := n.windows.Paused(); paused.All {
		status.Problems = append(status.Problems, "every link is paused; rowcast resume lets rows travel again")
	} else if len(paused.Peers) > 0 {
		status.Problems = append(status.Problems, fmt.Sprintf("the link to %s is paused; rowcast resume lets rows travel again", strings.Join(paused.Peers, " and to ")))
	}
}
