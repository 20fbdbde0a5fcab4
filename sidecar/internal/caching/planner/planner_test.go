package planner

import (
	"bytes"
	"encoding/csv"
	"io"
	"maps"
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"
)

const ms = time.Millisecond

// plainSizes make every message cost so much, and a row its own size.
func plainSizes(message float64) Sizes {
	return Sizes{Cut: message, Fetch: 2 * message, Forward: message, Invalidation: message, Pushed: 1, Packed: 1, Fetched: 1}
}

func testModel() Model {
	m := DefaultModel.Measured(nil)
	m.Sizes = plainSizes(100)
	return m
}

func workload(seed uint64, keys int, writeShare float64) (events []Event) {
	random := rand.New(rand.NewPCG(seed, 0))
	for i := range DefaultTraceEvents {
		write := random.Float64() < writeShare
		events = append(events, Event{At: time.Duration(i) * 20 * ms, Key: random.Uint32N(uint32(keys)), Bytes: 2000, Write: write, Remote: write})
	}
	return events
}

func TestTraceKeepsTheLatest(t *testing.T) {
	trace := NewTrace(0)
	for i := range 5000 {
		if e := (Event{At: time.Duration(i), Key: uint32(i)}); i%10 == 0 {
			trace.AddWrite(e, []byte("row"))
		} else {
			trace.AddRead(e, nil, time.Minute)
		}
	}
	if got := trace.Events(trace.Writes()); len(got) != 500 || got[0] != (Event{At: 4500, Key: 4500, Bytes: 3, Write: true}) || got[499].Key != 4999 {
		t.Errorf("kept %d events, from %v", len(got), got[0])
	}
	if remembered := len(trace.lastReads[0]) + len(trace.lastReads[1]); remembered > 4000 || len(trace.Writes()) != 500 {
		t.Errorf("it remembers %d keys and %d writes", remembered, len(trace.Writes()))
	}
	if now, later := trace.Demand(5000), trace.Demand(DefaultHorizon); math.Abs(now-4500) > 1 || math.Abs(later-4500/math.E) > 1 {
		t.Errorf("4500 reads are a demand of %v, and later of %v", now, later)
	}
}

func readAt(at time.Duration, key uint32) Event { return Event{At: at * ms, Key: key, Bytes: 100} }

func writeAt(at time.Duration, key uint32) Event {
	return Event{At: at * ms, Key: key, Bytes: 100, Write: true, Remote: true}
}

func TestReplay(t *testing.T) {
	events := []Event{readAt(0, 1), writeAt(100, 1), readAt(105, 1), writeAt(150, 1), readAt(200, 1), readAt(1000, 1)}
	m := Model{RoundTrip: 40 * ms, LazyDelay: 500 * ms, TTL: 600 * ms, Sizes: plainSizes(10)}
	for s, want := range map[Strategy]Prediction{
		Push: {0, 0.25, 220}, Lazy: {0, 0.5, 110}, Invalidate: {20 * ms, 0.25, 250},
		Verify: {40 * ms, 0, 380}, TTL: {20 * ms, 0.5, 240}, None: {40 * ms, 0, 480},
	} {
		if got := Replay(s, events, m); got != want {
			t.Errorf("%s: got %+v, want %+v", s, got, want)
		}
	}
	m.Revalidate = true
	if got := Replay(TTL, []Event{readAt(0, 1), readAt(1000, 1)}, m); got.BytesPerSecond != 140 {
		t.Errorf("an unchanged row was sent again: %+v", got)
	}
}

func TestReplaySharesMessages(t *testing.T) {
	m := Model{RoundTrip: 40 * ms, LazyVersions: 1, Sizes: plainSizes(10)}
	for name, c := range map[string]struct {
		Strategy
		events []Event
		want   Prediction
	}{
		"a cut":    {Push, []Event{writeAt(0, 1), writeAt(0, 2), writeAt(1, 3)}, Prediction{0, 0, 320}},
		"a fetch":  {Invalidate, []Event{readAt(0, 1), readAt(20, 1)}, Prediction{30 * ms, 0, 120}},
		"a check":  {Verify, []Event{readAt(0, 1), readAt(10, 1), readAt(20, 1)}, Prediction{170 * ms / 3, 0, 140}},
		"versions": {Lazy, []Event{writeAt(0, 1), readAt(100, 1), writeAt(200, 1), readAt(300, 1)}, Prediction{0, 0.5, 110}},
		"news": {Invalidate, []Event{readAt(0, 1), readAt(0, 2), readAt(0, 3), writeAt(100, 1), writeAt(110, 2), writeAt(120, 3), readAt(150, 3)},
			Prediction{30 * ms, 0.25, 380}},
	} {
		if got := Replay(c.Strategy, c.events, m); got != c.want {
			t.Errorf("%s: got %+v, want %+v", name, got, c.want)
		}
	}
}

func TestReplayEvictsTheLeastRecentlyUsed(t *testing.T) {
	events := []Event{readAt(0, 1), readAt(10, 2), readAt(20, 1), readAt(30, 3), readAt(40, 1), readAt(50, 2)}
	for rows, misses := range map[int]time.Duration{0: 3, 1: 6, 2: 4} {
		if got := Replay(Invalidate, events, Model{RoundTrip: 6 * ms, MaxRows: rows}); got.ReadTime != misses*ms {
			t.Errorf("%d rows: reads take %s, want %d misses", rows, got.ReadTime, misses)
		}
	}
}

// The trace covers ten seconds, and the ttl, lazy's delay and the filling of the cache take longer.
func TestAShortTracePredictsALongRun(t *testing.T) {
	random, m, trace := rand.New(rand.NewPCG(1, 1)), testModel(), NewTrace(0)
	m.RoundTrip, m.TTL, m.LazyDelay = 50*ms, 30*time.Second, 20*time.Second
	keys := rand.NewZipf(random, 1.1, 1, 299)
	var all []Event
	short := map[Strategy][]float64{}
	for i := range 40_000 {
		e := Event{At: time.Duration(i) * 20 * ms, Key: uint32(keys.Uint64()), Bytes: 500}
		if random.IntN(10) == 0 {
			e.Key, e.Write, e.Remote = random.Uint32N(300), true, true
			trace.AddWrite(e, make([]byte, e.Bytes))
		} else {
			trace.AddRead(e, make([]byte, e.Bytes), m.TTL)
		}
		all = append(all, e)
		if i > 10_000 && i%500 == 0 {
			for _, s := range Strategies {
				short[s] = append(short[s], DefaultWeights.Cost(Replay(s, trace.Events(trace.Writes()), m)))
			}
		}
	}
	for _, s := range Strategies {
		long, mean := DefaultWeights.Cost(Replay(s, all, m)), 0.0
		for _, cost := range short[s] {
			mean += cost / float64(len(short[s]))
		}
		t.Logf("%s: short traces give %.1f, and the whole run %.1f", s, mean, long)
		if math.Abs(mean/long-1) > 0.2 {
			t.Fail()
		}
	}
}

func TestMeasured(t *testing.T) {
	link, write := Model{RoundTrip: 30 * ms}, Event{Write: true, Remote: true, Delay: 40 * ms}
	if m := link.Measured([]Event{{Delay: ms}, {Remote: true, Delay: 51 * ms}, write}); m.LocalRead != ms || m.RoundTrip != 50*ms {
		t.Errorf("fetches give %+v", m)
	}
	if known, unknown := link.Measured([]Event{write}), DefaultModel.Measured([]Event{write}); known.RoundTrip != 30*ms || unknown.RoundTrip != 80*ms {
		t.Errorf("a write gives a round trip of %s beside a link's, and %s alone", known.RoundTrip, unknown.RoundTrip)
	}
}

func TestChoose(t *testing.T) {
	written, read := workload(1, 5000, 0.95), workload(1, 5000, 0.02)
	for name, c := range map[string]struct {
		Input
		full   bool
		reason string
	}{
		"often written": {Input{Events: written, Current: Push}, false, "for push"},
		"often read":    {Input{Events: read, Current: None}, true, "for none"},
		"huge":          {Input{Events: read, Current: None, TableBytes: 1 << 30}, false, "does not pay"},
		"just switched": {Input{Events: read, Current: None, InForceMin: time.Minute}, false, "another 1m0s"},
		"little known":  {Input{Events: written[:9], Current: Push}, true, "too few"},
		"no choice":     {Input{Events: written, Current: Push, Allowed: []Strategy{Push}}, true, "costs least"},
	} {
		c.Model, c.Weights = testModel(), DefaultWeights
		if got := Choose(c.Input); got.Next.Full() != c.full || !strings.Contains(got.Reason, c.reason) {
			t.Errorf("%s: chose %s, since %s", name, got.Next, got.Reason)
		}
	}
}

func TestChoiceDoesNotFlap(t *testing.T) {
	s := Input{Model: testModel(), Weights: DefaultWeights, Current: Push, TableBytes: 1 << 20}
	best, switches := map[bool]bool{}, 0
	for seed := range uint64(100) {
		s.Events = workload(seed, 5000, 0.59) // where full copies and caches cost about the same
		c := Choose(s)
		best[c.Best.Full()] = true
		if c.Next != s.Current {
			switches, s.Current = switches+1, c.Next
		}
	}
	if len(best) < 2 || switches > 1 {
		t.Errorf("%d switches, while full copies were best: %v", switches, best)
	}
}

// WriteTraces writes the traces of some tables as ReadTraces reads them.
func WriteTraces(w io.Writer, traces map[string][]Event) error {
	records := [][]string{fileColumns}
	for _, table := range slices.Sorted(maps.Keys(traces)) {
		for _, e := range traces[table] {
			op, where := map[bool]string{false: "read", true: "write"}[e.Write], map[bool]string{false: "local", true: "remote"}[e.Remote]
			records = append(records, []string{table, e.At.String(), op, where, strconv.FormatUint(uint64(e.Key), 10), strconv.Itoa(e.Bytes), e.Delay.String()})
		}
	}
	return csv.NewWriter(w).WriteAll(records)
}

const header = "table,at,op,where,key,bytes,delay\n"

func TestTraceFile(t *testing.T) {
	want := map[string][]Event{`a,"b`: workload(1, 10, 0.5), "c": {{Key: 1 << 31, Delay: 1500 * time.Microsecond}}}
	var file bytes.Buffer
	if err := WriteTraces(&file, want); err != nil {
		t.Fatal(err)
	}
	if got, err := ReadTraces(&file); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("the traces changed on the way: %v", err)
	}
	for text, cause := range map[string]string{
		"": "begins with", header: "no read or write", "table,at,op,key,bytes\n": "lacks where, delay", header + "t": "line 2: it has no at",
		"Title\n" + header + "t,1s,red,local,k,1,0": "line 3: op", header + "t,1s,read,local,k,-1,0": "bytes", header + "t,1.5,read,local,k,1,0": "its unit",
		header + "t,1s,read,local,k,1,9999h": "at most 1h", header + "caf\xe9,1s,read,local,k,1,0": "UTF-8", header + "\nt,\"1s": "line 3",
		header + "t,1s,read,local,,1,0": "key is empty",
	} {
		if _, err := ReadTraces(strings.NewReader(text)); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%q: got %v", text, err)
		}
	}
}

func TestTraceFileAsASpreadsheetSavesIt(t *testing.T) {
	const plain = header + "café,1.5s,write,remote,7,240,38ms\n"
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(plain, ",", "\t"))
	want := map[string][]Event{"café": {{At: 1500 * ms, Key: 7, Bytes: 240, Write: true, Remote: true, Delay: 38 * ms}}}
	for _, text := range []string{
		"\ufeff" + plain, wide, strings.NewReplacer("\n", "\r", "240", "240.0").Replace(plain),
		"sep=;\r\n" + strings.NewReplacer(",", ";", "\n", "\r\n").Replace(plain) + ";;;;;;\r\n",
		"Monday's trace\n\nNote, Delay, Bytes, Key, Where, Op, At, Table\nslow, 38ms, 240, 7, Remote, WRITE, 1.5s, \"café\"",
	} {
		if got, err := ReadTraces(strings.NewReader(text)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q: got %v, %v", text, got, err)
		}
	}
}

// BenchmarkReplay evaluates one strategy on one full trace, with a bounded cache that is warm.
func BenchmarkReplay(b *testing.B) {
	events, m := workload(1, 300, 0.3), testModel()
	for i := range events {
		events[i].Idle, events[i].Age = time.Second, time.Second
	}
	m.MaxRows = 100
	for _, s := range Strategies {
		b.Run(string(s), func(b *testing.B) {
			for b.Loop() {
				Replay(s, events, m)
			}
		})
	}
}
