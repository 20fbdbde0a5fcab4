package planner

import (
	"bytes"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"
	"time"
)

const ms = time.Millisecond

func workload(seed uint64, keys int, writeShare float64) (events []Event) {
	random := rand.New(rand.NewPCG(seed, 0))
	for i := range DefaultTraceEvents {
		write := random.Float64() < writeShare
		events = append(events, Event{At: time.Duration(i) * 20 * ms, Key: random.Uint64N(uint64(keys)), Bytes: 2000, Write: write, Remote: write})
	}
	return events
}

func TestTraceKeepsTheLatest(t *testing.T) {
	var trace Trace
	for i := range 1234 {
		trace.Add(Event{Key: uint64(i)})
	}
	if got := trace.Events(); len(got) != 500 || got[0].Key != 734 || got[499].Key != 1233 {
		t.Errorf("kept %d events, from %v", len(got), got[0])
	}
}

func TestReplay(t *testing.T) {
	read := func(at time.Duration) Event { return Event{At: at * ms, Key: 1, Bytes: 100} }
	write := func(at time.Duration) Event { return Event{At: at * ms, Key: 1, Bytes: 100, Write: true, Remote: true} }
	events := []Event{read(0), write(100), read(105), write(150), read(200), read(1000)}
	m := Model{RoundTrip: 40 * ms, LazyDelay: 500 * ms, TTL: 600 * ms, MessageBytes: 10}
	for s, want := range map[Strategy]Prediction{
		Push: {0, 0.25, 220}, Lazy: {0, 0.5, 110}, Invalidate: {20 * ms, 0.25, 250},
		Verify: {40 * ms, 0, 380}, TTL: {20 * ms, 0.5, 240}, None: {40 * ms, 0, 480},
	} {
		if got := Replay(s, events, m); got != want {
			t.Errorf("%s: got %+v, want %+v", s, got, want)
		}
	}
	m.Revalidate = true
	if got := Replay(TTL, []Event{read(0), read(1000)}, m); got.BytesPerSecond != 140 {
		t.Errorf("an unchanged row was sent again: %+v", got)
	}
}

func TestReplayEvictsTheLeastRecentlyUsed(t *testing.T) {
	events := []Event{{Key: 1}, {Key: 2}, {Key: 1}, {Key: 3}, {Key: 1}, {Key: 2}}
	for rows, misses := range map[int]time.Duration{0: 3, 1: 6, 2: 4} {
		if got := Replay(Invalidate, events, Model{RoundTrip: 6 * ms, MaxRows: rows}); got.ReadTime != misses*ms {
			t.Errorf("%d rows: reads take %s, want %d misses", rows, got.ReadTime, misses)
		}
	}
}

func TestMeasured(t *testing.T) {
	m := DefaultModel.Measured([]Event{{Delay: ms}, {Remote: true, Delay: 51 * ms}})
	if m.LocalRead != ms || m.RoundTrip != 50*ms {
		t.Errorf("got %+v", m)
	}
}

func TestChoose(t *testing.T) {
	written, read := workload(1, 5000, 0.95), workload(1, 5000, 0.02)
	for name, c := range map[string]struct {
		Situation
		full   bool
		reason string
	}{
		"often written": {Situation{Events: written, Current: Push}, false, "for push"},
		"often read":    {Situation{Events: read, Current: None}, true, "for none"},
		"huge":          {Situation{Events: read, Current: None, TableBytes: 1 << 30}, false, "does not pay"},
		"just switched": {Situation{Events: read, Current: None, HoldMin: time.Minute}, false, "another 1m0s"},
		"little known":  {Situation{Events: written[:9], Current: Push}, true, "too few"},
		"no choice":     {Situation{Events: written, Current: Push, Allowed: []Strategy{Push}}, true, "costs least"},
	} {
		c.Model, c.Weights = DefaultModel, DefaultWeights
		if got := Choose(c.Situation); got.Next.Full() != c.full || !strings.Contains(got.Reason, c.reason) {
			t.Errorf("%s: chose %s, since %s", name, got.Next, got.Reason)
		}
	}
}

func TestChoiceDoesNotFlap(t *testing.T) {
	s := Situation{Model: DefaultModel, Weights: DefaultWeights, Current: Push, TableBytes: 1 << 20}
	best, switches := map[bool]bool{}, 0
	for seed := range uint64(100) {
		s.Events = workload(seed, 5000, 0.59) // where full copies and caches cost about the same
		c := Choose(s)
		if best[c.Best.Full()] = true; c.Next != s.Current {
			switches, s.Current = switches+1, c.Next
		}
	}
	if len(best) < 2 || switches > 1 {
		t.Errorf("%d switches, while full copies were best: %v", switches, best)
	}
}

func TestTraceFile(t *testing.T) {
	want := map[string][]Event{`a,"b`: workload(1, 10, 0.5), "c": {{Key: 1 << 63, Delay: 1500 * time.Microsecond}}}
	var file bytes.Buffer
	if err := WriteTraces(&file, want); err != nil {
		t.Fatal(err)
	}
	if got, err := ReadTraces(&file); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("the traces changed on the way: %v", err)
	}
	const header = "table,at,op,where,key,bytes,delay\n"
	for text, cause := range map[string]string{"": "begins with", header + "t,1s,red,local,k,1,0": "line 2: op", header + "t,1s,read,local,k,-1,0": "bytes", header + "t": "number of fields"} {
		if _, err := ReadTraces(strings.NewReader(text)); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%q: got %v", text, err)
		}
	}
}

func BenchmarkReplay(b *testing.B) {
	events, m := workload(1, 300, 0.3), DefaultModel
	m.MaxRows = 100
	for _, s := range Strategies {
		b.Run(string(s), func(b *testing.B) {
			for b.Loop() {
				Replay(s, events, m)
			}
		})
	}
}
