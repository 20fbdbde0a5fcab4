package progress

import (
	"context"
	"encoding/json"
	"errors"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

// Released nodes ask for a Report by five RPC methods, and each method spells the answer
// in its own way. This file translates, so that the rest of rowcast sees only Reports.
// Neither the methods' names nor their JSON may change.

// Question is one of the reasons to ask a node for its Report. Request and Detail are
// sent as JSON. Detail must be a struct, because its fields travel beside the Report's.
type Question[Request, Detail any] struct {
	method rpc.Method[Request, fields]
	// memberField and haveField are the names of the Report's two fields in the answer.
	memberField, haveField string
	// table is set if the question is about a single table, and finds its name in the
	// request. The answer then has that table's vector in place of a frontier.
	table func(Request) string
}

// RefreshRequest asks for a table's vector, unless that has the same digest as the asker's.
type RefreshRequest struct {
	Table  string `json:"table"`
	Digest uint64 `json:"digest"`
}

var (
	// ForPurge asks what a node has on disk of every table, once it has drained its log.
	ForPurge = Question[None, None]{method: "upkeep.holding", memberField: "member", haveField: "have"}

	// ForRefresh asks what a node has of one table, once it has drained its log.
	ForRefresh = Question[RefreshRequest, None]{
		method: "current.vector", memberField: "member", haveField: "vector", table: func(r RefreshRequest) string { return r.Table },
	}

	// forLag asks what a node has of the user's tables, and does not touch its database.
	forLag = Question[None, None]{method: "members.holding", memberField: "key", haveField: "have"}

	// forWait asks what a node has once it has drained its log, and how its links stand.
	// The request says how long ago the wait began.
	forWait = Question[time.Duration, nodeState]{method: "barrier.report", memberField: "member", haveField: "have"}
)

// ForCache asks what a node has of one table, and whether it can serve a cache of it. The
// caching package supplies its own types, and a function that finds the table in a request.
func ForCache[Request, Detail any](table func(Request) string) Question[Request, Detail] {
	return Question[Request, Detail]{method: "cache.standing", memberField: "member", haveField: "have", table: table}
}

// askCover has a node wait a moment for a frontier. It answers with what it still lacks, in words, or with nothing.
const askCover rpc.Method[version.Frontier, string] = "barrier.cover"

// fields is an answer as it travels: one JSON object.
type fields map[string]json.RawMessage

// Handle makes this node answer the question with what f returns.
func (q Question[Request, Detail]) Handle(mesh *rpc.Mesh, f func(ctx context.Context, from rpc.Node, request Request) (Report, Detail, error)) {
	q.method.Handle(mesh, func(ctx context.Context, from rpc.Node, request Request) (fields, error) {
		report, detail, err := f(ctx, from, request)
		if err != nil {
			return nil, err
		}
		return q.encode(request, report, detail)
	})
}

func (q Question[Request, Detail]) encode(request Request, report Report, detail Detail) (fields, error) {
	answer := fields{}
	if err := convert(detail, &answer); err != nil {
		return nil, err
	}
	var memberErr, haveErr error
	answer[q.memberField], memberErr = json.Marshal(report.Member)
	if q.table == nil {
		answer[q.haveField], haveErr = json.Marshal(report.Have)
	} else if vector := report.Have[q.table(request)]; len(vector) > 0 {
		answer[q.haveField], haveErr = json.Marshal(vector)
	}
	return answer, errors.Join(memberErr, haveErr)
}

func (q Question[Request, Detail]) decode(request Request, answer rpc.Reply[fields]) Reply[Detail] {
	if answer.Err != nil {
		return Reply[Detail]{Node: answer.Node, Err: answer.Err}
	}
	reply := Reply[Detail]{Node: answer.Node}
	member, have := answer.Answer[q.memberField], answer.Answer[q.haveField]
	delete(answer.Answer, q.memberField)
	delete(answer.Answer, q.haveField)
	var haveErr error
	if have != nil && q.table == nil {
		haveErr = json.Unmarshal(have, &reply.Have)
	} else if have != nil {
		var vector version.Vector
		haveErr = json.Unmarshal(have, &vector)
		reply.Have = version.Frontier{q.table(request): vector}
	}
	if err := errors.Join(haveErr, json.Unmarshal(member, &reply.Member), convert(answer.Answer, &reply.Detail)); err != nil {
		return Reply[Detail]{Node: answer.Node, Err: err}
	}
	return reply
}

// convert fills one value from the JSON of another.
func convert[From, To any](from From, to *To) error {
	text, err := json.Marshal(from)
	if err != nil {
		return err
	}
	return json.Unmarshal(text, to)
}
