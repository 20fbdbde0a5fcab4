package locks

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/members"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
	"github.com/rowcast/rowcast/sidecar/internal/reads/freshness"
)

// Two members must never both become a table's first home. So a member claims a table only if
// every member that anyone knows of has answered it, has it in its registry on disk, and is not
// about to make a claim of its own. If two try, the later one therefore has to ask the earlier,
// and finds it either still trying or with its claim made.

// homeView is what one member knows that bears on the choice of a table's home.
type homeView struct {
	Member   string   `json:"member"`
	Registry []string `json:"registry"`
	// Has says that it replicates the table, and Home is whom its options name.
	Has    bool   `json:"has,omitempty"`
	Home   string `json:"home,omitempty"`
	Claims claims `json:"claims,omitempty"`
	// Unmet are its named peers that have not answered, behind which there may be other members.
	Unmet    []string `json:"unmet,omitempty"`
	Electing bool     `json:"electing,omitempty"`
	Fence    int64    `json:"fence,omitempty"`
}

type homeViewRequest struct {
	Table string `json:"table"`
	// Vote has the member put its registry on disk first.
	Vote bool `json:"vote,omitempty"`
}

const (
	askHomeView rpc.Method[homeViewRequest, homeView] = "locks.standing"
	askElect    rpc.Method[string, struct{}]          = "locks.elect"
)

func (l *Service) describeHome(ctx context.Context, _ rpc.Node, q homeViewRequest) (st homeView, err error) {
	// This is read before the claims. An election saves its claim before it ends, so the asker sees
	// either the election or its result.
	l.mu.Lock()
	st.Electing, st.Fence = l.electing, l.fence
	l.mu.Unlock()
	// Read before the registry: a peer that no longer counts as unmet is then sure to be in it.
	st.Unmet = l.unmet()
	err = l.core.Do(ctx, func(s *core.Session) error {
		registry, err := l.freshness.Members(s)
		if err != nil {
			return err
		}
		st.Member, st.Registry = members.Self(s.Store()).Key, nil
		for _, m := range registry {
			st.Registry = append(st.Registry, m.Key)
		}
		if t := s.Store().Table(q.Table); t != nil {
			st.Has, st.Home = true, l.core.Config().Table(t.Def().Name).Home
		}
		if err := l.reload(s); err != nil {
			return err
		}
		_, all := l.known()
		st.Claims = all.on(q.Table)
		if q.Vote {
			return s.Store().Flush(dbadapter.Durable)
		}
		return nil
	})
	return st, err
}

// poll is the views of the members that answered, this node's first.
type poll struct {
	table   string
	replies []rpc.Reply[homeView]
}

func (l *Service) poll(ctx context.Context, q homeViewRequest) (poll, error) {
	ctx, cancel := context.WithTimeout(ctx, freshness.AnswerTime)
	defer cancel()
	replies, _, err := askHomeView.Broadcast(ctx, l.core.Mesh, q)
	if err == nil {
		err = replies[0].Err
	}
	return poll{q.Table, slices.DeleteFunc(replies, func(r rpc.Reply[homeView]) bool { return r.Err != nil })}, err
}

func (p poll) claims() (all claims) {
	for _, r := range p.replies {
		all = append(all, r.Answer.Claims...)
	}
	return all
}

// find returns the node that answered for a member.
func (p poll) find(member string) (node wire.NodeID, err error) {
	for _, r := range p.replies {
		if r.Answer.Member != member {
			continue
		}
		if node != 0 {
			return 0, fmt.Errorf("two nodes run on copies of the database of %q, the home of table %q; give one another name with --node", nameOf(member), p.table)
		}
		node = r.ID
	}
	if node == 0 {
		return 0, fmt.Errorf("node %q, the home of table %q, cannot be reached; if it is gone for good, move the home with rowcast home", nameOf(member), p.table)
	}
	return node, nil
}

// members lists every member that is in anyone's registry, and the names of those that did not
// answer.
func (p poll) members() (all, absent []string) {
	for _, r := range p.replies {
		all = append(append(all, r.Answer.Member), r.Answer.Registry...)
	}
	all = slices.Compact(slices.Sorted(slices.Values(all)))
	for _, member := range all {
		if !slices.ContainsFunc(p.replies, func(r rpc.Reply[homeView]) bool { return r.Answer.Member == member }) {
			absent = append(absent, nameOf(member))
		}
	}
	return all, absent
}

// configured is the home that the members' options name, if any do.
func (p poll) configured() (home string, err error) {
	var by string
	for _, r := range p.replies {
		if named := r.Answer.Home; home == "" {
			home, by = named, r.Name
		} else if named != "" && !strings.EqualFold(named, home) {
			return "", fmt.Errorf("node %q names %q as the home of table %q, and node %q names %q; give home: one value everywhere", by, home, p.table, r.Name, named)
		}
	}
	return home, nil
}

// named finds the one member with a name that can be the table's home.
func (p poll) named(name string) (member string, err error) {
	for _, r := range p.replies {
		if isNamed(r.Answer.Member, name) && r.Answer.Has {
			if member != "" {
				return "", fmt.Errorf("two nodes are named %q, so neither can be the home of table %q; give one another name with --node", name, p.table)
			}
			member = r.Answer.Member
		}
	}
	if member == "" {
		return "", fmt.Errorf("no node %q that has table %q can be reached, to be its home", name, p.table)
	}
	return member, nil
}

// candidate is the member that should be the home: the one that the options name,
// or else the first by name that has the table.
func (p poll) candidate() (member string, err error) {
	name, err := p.configured()
	if err != nil {
		return "", err
	}
	all, absent := p.members()
	for _, r := range p.replies {
		if name == "" || len(r.Answer.Registry) <= 1 && len(all) == 1 {
			absent = append(absent, r.Answer.Unmet...)
		}
		if r.Answer.Has && (member == "" || r.Answer.Member < member) {
			member = r.Answer.Member
		}
	}
	if absent != nil {
		return "", fmt.Errorf("table %q has no agreed home for its locks yet, and that takes every member: %s cannot be reached; rowcast home --force sets one without them",
			p.table, strings.Join(absent, ", "))
	}
	if name != "" {
		return p.named(name)
	}
	return member, nil
}

// elect claims a table for this node, if it should be the home. That moves an
// existing home only if the options name this node.
func (l *Service) elect(ctx context.Context, table string) error {
	return l.exclusively(ctx, func() error {
		l.setElecting(true)
		defer l.setElecting(false)
		p, err := l.poll(ctx, homeViewRequest{Table: table, Vote: true})
		if err != nil {
			return err
		}
		own := p.replies[0].Answer
		if winner, ok := p.claims().winner(table); ok && (winner.Member == own.Member || !isNamed(own.Member, own.Home)) {
			return nil
		}
		candidate, err := p.candidate()
		if err != nil {
			return err
		}
		unready := func(r rpc.Reply[homeView]) bool {
			return r.Answer.Electing && r.ID != p.replies[0].ID || !slices.Contains(r.Answer.Registry, own.Member)
		}
		if candidate != own.Member || slices.ContainsFunc(p.replies, unready) {
			return fmt.Errorf("the members are still agreeing on a home for table %q; try again", table)
		}
		if _, err := p.find(own.Member); err != nil {
			return err
		}
		return l.save(ctx, p.claims().successor(table, own.Member))
	})
}

func (l *Service) setElecting(electing bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.electing = electing
}

// Move makes the named node a table's home. The new home grants locks once the old one has given
// the table up and its leases have run out. With force, the operator promises that the members
// which cannot be reached grant nothing.
func (l *Service) Move(ctx context.Context, table, name string, force bool) error {
	if _, err := l.freshness.Refresh(ctx, store.Settings); err != nil {
		return err
	}
	return l.exclusively(ctx, func() error {
		p, err := l.poll(ctx, homeViewRequest{Table: table})
		if err != nil {
			return err
		}
		member, err := p.named(name)
		if err != nil {
			return err
		}
		if configured, err := p.configured(); err != nil {
			return err
		} else if configured != "" && !isNamed(member, configured) {
			return fmt.Errorf("the options name %q as the home of table %q; change home: there first", configured, table)
		}
		all := p.replies[0].Answer.Claims
		_, absent := p.members()
		if len(all) == 0 && absent != nil && !force {
			return fmt.Errorf("%s cannot be reached, and may grant locks on table %q; add --force if you know that it does not", strings.Join(absent, ", "), table)
		}
		next := all.successor(table, member)
		next.Term = max(next.Term, 2) // only a first home may grant at once
		changed := []claim{next}
		for _, c := range all {
			if _, err := p.find(c.Member); err != nil && !c.Retired && c.Member != member {
				if !force {
					return fmt.Errorf("node %q cannot be reached to give up table %q; add --force once you know that it is stopped", nameOf(c.Member), table)
				}
				c.Retired = true
				changed = append(changed, c)
			}
		}
		if len(changed) == 1 && all.checkMayGrant(member, table) == nil {
			return nil
		}
		return l.save(ctx, changed...)
	})
}
