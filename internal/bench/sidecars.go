package bench

import (
	"context"
	"fmt"
	"net/http"
	"slices"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/sidecar/api"
)

// sidecars carry rows with one rowcast process at each site.
type sidecars struct {
	*cluster
	rig *rig
}

func (c *sidecars) dials(node int) []int {
	switch {
	case node == 0:
		return nil
	case c.plan.dials == nil:
		return []int{node - 1}
	}
	return c.plan.dials(node)
}

func (c *sidecars) prepare(ctx context.Context) (err error) {
	scheme := ""
	if c.setup.udp {
		scheme = "udp://"
	}
	for i, s := range c.sites {
		s.node, err = lab.NewNode(c.rig.program, s.dir, s.name, s.location)
		if err != nil {
			return err
		}
		s.node.Secret, s.node.Config = c.rig.secret, c.plan.config
		for _, peer := range c.dials(i) {
			s.node.Peers = append(s.node.Peers, scheme+c.sites[peer].node.Addr())
		}
	}
	return c.sites[0].start(ctx)
}

func (s *site) start(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	return s.node.Start(ctx)
}

func (s *site) stop(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	return s.node.Stop(ctx)
}

func (c *sidecars) join(ctx context.Context) error {
	for _, s := range c.sites[1:] {
		if err := s.start(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (c *sidecars) settle(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	links := make([]int, len(c.sites))
	for i := range c.sites {
		for _, peer := range c.dials(i) {
			links[i]++
			links[peer]++
		}
	}
	for i, s := range c.sites {
		if err := lab.Await(ctx, func() error { return s.inSync(ctx, links[i]) }); err != nil {
			return err
		}
	}
	return nil
}

func (s *site) inSync(ctx context.Context, links int) error {
	if err := s.alive(); err != nil {
		return lab.Final(err)
	}
	status, err := s.status(ctx)
	if err != nil {
		return err
	}
	for _, link := range status.Links {
		if link.Up && link.InSync {
			links--
		}
	}
	if links > 0 || !status.Ready {
		return fmt.Errorf("node %s is %s, and %d of its links are not in sync; its problems: %q", s.name, status.Copy, links, status.Problems)
	}
	return nil
}

func (s *site) alive() error {
	if s.node.Running() {
		return nil
	}
	const tailBytes = 2000
	log := s.node.Log()
	return fmt.Errorf("node %s has exited:\n%s", s.name, log[max(len(log)-tailBytes, 0):])
}

func (c *sidecars) pause(ctx context.Context) error { return c.sites[1].stop(ctx) }

func (c *sidecars) resume(context.Context) error { return c.sites[1].node.Launch() }

func (c *sidecars) whole(ctx context.Context, s *site) (bool, error) {
	for _, other := range c.sites {
		if err := other.alive(); err != nil {
			return false, err
		}
	}
	code, _, err := s.node.Get(ctx, "/readyz")
	return err == nil && code == http.StatusOK, nil // it may not listen yet
}

// close has nothing to do: each site ends its own sidecar.
func (c *sidecars) close(context.Context) error { return nil }

// drained waits until a node that is alone has taken in all that the application wrote, as it
// would have after any real downtime of its peer.
func (s *site) drained(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	return lab.Await(ctx, func() error {
		status, err := s.status(ctx)
		if err == nil && (status.Backlog > 0 || slices.ContainsFunc(status.Links, func(l api.Link) bool { return l.Up })) {
			return fmt.Errorf("node %s still has a link, or some of its %d changes to drain", s.name, status.Backlog)
		}
		return err
	})
}
