package progress

import (
	"context"
	"slices"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/cluster/members"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

// Report is what one member has.
type Report struct {
	// Member is its key in the registry.
	Member string
	// Have has its vector for each table that the question was about.
	Have version.Frontier
}

// ReportOn gives this node's Report on those of some tables of which it has a full copy.
// Even an empty table gets an entry, which tells it from a table that the node does not
// replicate. Call it inside Core.Do or Core.Peek.
func ReportOn(s *core.Session, tables ...*store.Table) Report {
	r := Report{Member: members.Self(s.Store()).Key, Have: version.Frontier{}}
	for _, t := range tables {
		if !t.Partial() {
			r.Have[t.Name()] = t.Vector().Join(nil)
		}
	}
	return r
}

// None is the request, or the detail, of a Question that needs none.
type None struct{}

// Reply is one node's answer to a Question. If Err is set, only Node is known.
type Reply[Detail any] struct {
	rpc.Node
	Report
	// Detail is whatever else the question asked for.
	Detail Detail
	Err    error
}

// Survey is the replies of all the nodes that could be reached.
type Survey[Detail any] struct {
	// Replies starts with this node's own.
	Replies []Reply[Detail]
	// Silent counts the nodes to which links lead, but which did not answer in time.
	Silent int
}

// Gather asks every node that can be reached, and gives them so long to answer.
func (q Question[Request, Detail]) Gather(ctx context.Context, mesh *rpc.Mesh, request Request, patience time.Duration) (Survey[Detail], error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	answers, silent, err := q.method.Broadcast(ctx, mesh, request)
	survey := Survey[Detail]{Silent: silent}
	for _, answer := range answers {
		survey.Replies = append(survey.Replies, q.decode(request, answer))
	}
	return survey, err
}

// ask asks one node.
func (q Question[Request, Detail]) ask(ctx context.Context, mesh *rpc.Mesh, node rpc.Node, request Request) Reply[Detail] {
	answer, err := q.method.Call(ctx, mesh, node.ID, request)
	return q.decode(request, rpc.Reply[fields]{Node: node, Answer: answer, Err: err})
}

// Complete reports whether every node to which links lead has answered without an error.
func (s Survey[Detail]) Complete() bool {
	return s.Silent == 0 && !slices.ContainsFunc(s.Replies, func(r Reply[Detail]) bool { return r.Err != nil })
}

// Absent lists the members of a registry that gave no Report.
func (s Survey[Detail]) Absent(registry []members.Member) []members.Member {
	return slices.DeleteFunc(slices.Clone(registry), func(m members.Member) bool {
		return slices.ContainsFunc(s.Replies, func(r Reply[Detail]) bool { return r.Member == m.Key })
	})
}

// Union is every write that at least one of the nodes has.
func (s Survey[Detail]) Union() version.Frontier {
	all := version.Frontier{}
	for _, r := range s.Replies {
		all.Merge(r.Have)
	}
	return all
}

// Common is the writes to a table that this node has, and so has every other node with a full copy of it.
func (s Survey[Detail]) Common(table string) version.Vector {
	common := s.Replies[0].Have[table]
	for _, r := range s.Replies[1:] {
		if have, ok := r.Have[table]; ok {
			common = common.Meet(have)
		}
	}
	return common
}
