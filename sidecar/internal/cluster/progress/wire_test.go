package progress

import (
	"context"
	"encoding/json"
	"fmt"
	"reflect"
	"testing"
	"time"

	"github.com/rowcast/rowcast/internal/testkit"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

// checkReleasedAnswer shows that a question is answered with the JSON that a released
// node gives for a method, and that a released node's answer is understood.
func checkReleasedAnswer[Request, Detail any](t *testing.T, q Question[Request, Detail], request Request, report Report, detail Detail, method, text string) {
	t.Helper()
	mesh := rpc.New()
	mesh.Reset(1, "a")
	released := rpc.Method[Request, map[string]any](method)
	var want map[string]any
	testkit.Check(t, json.Unmarshal([]byte(text), &want))

	q.Handle(mesh, func(context.Context, rpc.Node, Request) (Report, Detail, error) { return report, detail, nil })
	got, err := released.Call(t.Context(), mesh, 1, request)
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("%s is answered with %v, %v; want %v", method, got, err, want)
	}

	released.Handle(mesh, func(context.Context, rpc.Node, Request) (map[string]any, error) { return want, nil })
	survey, err := q.Gather(t.Context(), mesh, request, time.Minute)
	testkit.Check(t, err)
	if r := survey.Replies[0]; r.Err != nil || !reflect.DeepEqual(r.Report, report) || !reflect.DeepEqual(r.Detail, detail) {
		t.Errorf("%s: %s is read as %+v", method, text, r)
	}
}

func TestReportsTravelAsReleasedNodesSpellThem(t *testing.T) {
	vector := version.Vector{7: 3}
	text, err := json.Marshal(vector)
	testkit.Check(t, err)
	with := func(format string) string { return fmt.Sprintf(format, text) }
	report := Report{Member: "a/1", Have: version.Frontier{"t": vector}}

	checkReleasedAnswer(t, ForPurge, None{}, report, None{}, "upkeep.holding", with(`{"member":"a/1","have":{"t":%s}}`))
	checkReleasedAnswer(t, forLag, None{}, report, None{}, "members.holding", with(`{"key":"a/1","have":{"t":%s}}`))
	checkReleasedAnswer(t, ForRefresh, RefreshRequest{Table: "t"}, report, None{}, "current.vector", with(`{"member":"a/1","vector":%s}`))
	checkReleasedAnswer(t, ForRefresh, RefreshRequest{Table: "t"}, Report{Member: "a/1"}, None{}, "current.vector", `{"member":"a/1"}`)
	checkReleasedAnswer(t, forWait, time.Second, report, nodeState{Shares: map[wire.NodeID][]string{2: {"t"}}, Meeting: true},
		"barrier.report", with(`{"member":"a/1","have":{"t":%s},"shares":{"2":["t"]},"meeting":true}`))
	type offer struct {
		Serves bool `json:"serves"`
	}
	checkReleasedAnswer(t, ForCache[string, offer](func(table string) string { return table }), "t", report, offer{true},
		"cache.standing", with(`{"member":"a/1","have":%s,"serves":true}`))
}

// A member with an empty copy must hold back a purge, where one without the table must not.
func TestAnEmptyCopyIsNotAMissingOne(t *testing.T) {
	reply := func(have version.Frontier) Reply[None] {
		answer, err := ForPurge.encode(None{}, Report{Have: have}, None{})
		return ForPurge.decode(None{}, rpc.Reply[fields]{Answer: answer, Err: err})
	}
	vector := version.Vector{7: 3}
	survey := Survey[None]{Replies: []Reply[None]{reply(version.Frontier{"t": vector}), reply(version.Frontier{})}}
	if common := survey.Common("t"); !survey.Complete() || !common.CoversAll(vector) {
		t.Errorf("beside a member without the table, all have %v", common)
	}
	survey.Replies = append(survey.Replies, reply(version.Frontier{"t": nil}))
	if common := survey.Common("t"); !survey.Complete() || len(common) > 0 {
		t.Errorf("beside a member with an empty table, all have %v", common)
	}
}
