package e2e

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/client"
)

const stockAtA = "tables: {stock: {home: a}}"

func lockStock(t testing.TB, s *site, o client.OpenOptions) *client.Handle {
	t.Helper()
	handle, err := s.reader().Open(patient(t), "stock", o)
	testkit.Check(t, err)
	return handle
}

func unlockStock(t testing.TB, handles ...*client.Handle) {
	t.Helper()
	for _, handle := range handles {
		_, err := handle.Close(patient(t))
		testkit.Check(t, err)
	}
}

func wantNoLock(t testing.TB, s *site, o client.OpenOptions, want error) string {
	t.Helper()
	_, err := s.reader().Open(patient(t), "stock", o)
	if !errors.Is(err, want) {
		t.Fatalf("%s opens %+v: %v; want %v", s.Name, o, err, want)
	}
	return err.Error()
}

var (
	writeNow  = client.OpenOptions{Mode: api.ModeWrite}
	writeSoon = client.OpenOptions{Mode: api.ModeWrite, Wait: time.Minute}
)

func TestThreeNodesCountToNinety(t *testing.T) {
	t.Parallel()
	sites := stockLine(t, []lab.Engine{sqlite, postgres, sqlite}, "", "", fmt.Sprintf(lazyStock, 100))
	var counters sync.WaitGroup
	for _, s := range sites {
		counters.Go(func() {
			for range 30 {
				handle, err := s.reader().Open(patient(t), "stock", writeSoon)
				if err == nil {
					_, err = s.db.ExecContext(handle.Context(), "UPDATE stock SET n = n + 1")
					_, closeErr := handle.Close(patient(t))
					err = errors.Join(err, closeErr)
				}
				if err != nil {
					t.Errorf("%s: %v", s.Name, err)
					return
				}
			}
		})
	}
	counters.Wait()
	settle(sites...)
	for _, s := range sites {
		wantRows(t, s, "SELECT n FROM stock", "90")
		wantLosers(t, s, "n")
	}
}

func TestLocksClashAndShowInStatus(t *testing.T) {
	t.Parallel()
	sites := stockLine(t, []lab.Engine{sqlite, postgres}, stockAtA, stockAtA)
	a, b := sites[0], sites[1]
	wantLocks := func(want api.Locks) {
		t.Helper()
		if got := a.status().Tables[0].Locks; got != want {
			t.Fatalf("status has %+v, want %+v", got, want)
		}
	}
	strong := client.OpenOptions{Mode: api.ModeStrong, Wait: time.Minute}
	first, second := lockStock(t, a, strong), lockStock(t, b, strong)
	wantLocks(api.Locks{Home: "a", ReadLocks: 2})
	wantNoLock(t, b, writeNow, client.ErrLocked)
	wantNoLock(t, b, client.OpenOptions{Mode: api.ModeWrite, Wait: 50 * time.Millisecond}, client.ErrLocked)
	unlockStock(t, first, second)

	row := func(key string) client.OpenOptions {
		return client.OpenOptions{Mode: api.ModeWrite, Key: []string{key}}
	}
	first, second = lockStock(t, a, row("1")), lockStock(t, b, row("2"))
	wantLocks(api.Locks{Home: "a", WriteLocked: true})
	wantNoLock(t, b, row("01"), client.ErrLocked)
	wantNoLock(t, b, client.OpenOptions{Mode: api.ModeStrong}, client.ErrLocked)
	wantStock(t, b, api.ModeUrgent, 0)
	unlockStock(t, first, second)

	locked := func(script string) lab.Result {
		return rowcast(t, "lock", "stock", "--http", b.HTTP(), "--lease", "2s", "--", "sh", "-c", script)
	}
	if result := locked(`test "$ROWCAST_FENCING_TOKEN" -gt 0 && exit 7`); result.Code != 7 {
		t.Errorf("the command's exit code is not passed on: %+v", result)
	}
	var cutter sync.WaitGroup
	cutter.Go(func() {
		_ = lab.Await(patient(t), func() error { // the command then fails the test by not ending
			status, _ := a.reader().Status(patient(t))
			return unless(len(status.Tables) > 0 && status.Tables[0].WriteLocked && status.Tables[0].Home == "a", "not locked")
		})
		cut(a, b)
	})
	result := locked("sleep 600; echo survived")
	cutter.Wait()
	if result.Code != 1 || result.Stdout != "" {
		t.Errorf("the command outlived its lease: %+v", result)
	}
	wantNoLock(t, b, writeNow, client.ErrUnavailable)
	if next := lockStock(t, a, writeSoon); !slices.Equal(next.OutOfReach, []string{"b"}) {
		t.Errorf("after b's lease expired, the next holder is told %+v", next.Handle)
	}
}

func TestHomeIsAgreedAndMovesOnlyOnCommand(t *testing.T) {
	t.Parallel()
	sites := stockLine(t, []lab.Engine{sqlite, sqlite}, stockAtA, "tables: {stock: {home: b}}")
	a, b := sites[0], sites[1]
	// a chose itself before the two met, or else neither is chosen.
	wantText(t, b.try("home", "stock", "b").Stderr, "give home: one value")
	// Both stop first: with only b's option left, the home would move at once.
	for _, s := range sites {
		s.Config = ""
		s.stop()
	}
	for _, s := range sites {
		s.start()
	}
	settle(a, b)
	old := lockStock(t, b, writeSoon)
	if home := a.status().Tables[0].Home; home != "a" {
		t.Fatalf("the home is %q before any command has moved it, want a", home)
	}
	b.exec("UPDATE stock SET n = 5")
	a.cli("home", "stock", "b")
	moved := lockStock(t, a, writeSoon)
	if old.Context().Err() == nil || moved.Fence <= old.Fence || a.status().Tables[0].Home != "b" {
		t.Errorf("the new home grants %+v beside %+v", moved.Handle, old.Handle)
	}
	wantRows(t, a, "SELECT n FROM stock", "5")
	unlockStock(t, moved)
	b.Kill()
	wantText(t, wantNoLock(t, a, writeNow, client.ErrUnavailable), "cannot be reached")
	wantText(t, a.try("home", "stock", "a").Stderr, "--force")
	a.cli("home", "stock", "a", "--force")
	eventually(t, func() error {
		return hasText(wantNoLock(t, a, writeNow, client.ErrUnavailable), []string{"older leases"})
	})
}

// A new node that names a peer may be joining a cluster in which the table has a home already. If it
// took itself for the only member, two nodes would grant the same lock.
func TestNewNodeIsNoHomeBeforeItKnowsItsPeer(t *testing.T) {
	t.Parallel()
	a, b := newSite(t, "a", sqlite, tableStock), newSite(t, "b", sqlite, tableStock)
	a.Config, b.Config = stockAtA, "tables: {stock: {home: b}}"
	a.start()
	held := lockStock(t, a, writeSoon)
	proxy := link(b, a)
	wantNoHomeAtB := func(when string) {
		t.Helper()
		if home := b.status().Tables[0].Home; home == "b" {
			t.Fatalf("b made itself the home %s", when)
		}
	}

	// At each start, the choice of a home races with the first attempt to dial.
	proxy.Cut()
	for range 20 {
		b.start()
		wantNoHomeAtB("before it had dialled its peer")
		b.stop()
	}
	b.start()
	wantText(t, wantNoLock(t, b, writeNow, client.ErrUnavailable), proxy.Addr(), "cannot be reached")

	// The link breaks a little later in each round, until it has lasted just long enough for a greeting.
	for bytes := int64(1000); hasText(b.Log(), []string{"linked to a peer"}) != nil; bytes += 100 {
		b.stop()
		proxy.Heal()
		proxy.CutAfter(bytes)
		b.start()
		eventually(t, func() error { return unless(proxy.IsCut(), "the link has not broken") })
	}
	if members := b.status().Members; len(members) != 1 {
		t.Fatalf("the link did not break between the greeting and the registry: b knows %+v", members)
	}
	wantText(t, wantNoLock(t, b, writeNow, client.ErrUnavailable), proxy.Addr(), "cannot be reached")
	wantNoHomeAtB("after a link that broke early")

	proxy.Heal()
	settle(a, b)
	wantNoLock(t, b, writeNow, client.ErrLocked)
	unlockStock(t, held)
}

// lockEvent is the start or the end of the time in which a client trusted a lock.
type lockEvent struct {
	start, exclusive bool
	fence            int64
}

type lockState struct {
	holders   int
	exclusive bool
	// fence is the greatest of all grants, and writerFence that of the last exclusive one.
	fence, writerFence int64
}

var lockModel = porcupine.Model{
	Init: func() any { return lockState{} },
	Step: func(state, input, _ any) (bool, any) {
		s, e := state.(lockState), input.(lockEvent)
		if !e.start {
			s.holders, s.exclusive = s.holders-1, false
			return true, s
		}
		ok := !s.exclusive && e.fence > s.writerFence && (!e.exclusive || s.holders == 0 && e.fence > s.fence)
		s.holders, s.exclusive, s.fence = s.holders+1, e.exclusive, max(s.fence, e.fence)
		if e.exclusive {
			s.writerFence = e.fence
		}
		return ok, s
	},
}

type lockHistory struct {
	began  time.Time
	grants atomic.Int64
	mu     sync.Mutex
	events []porcupine.Operation
	// refusals has the last failure of each client.
	refusals sync.Map
}

func (h *lockHistory) now() int64 { return int64(time.Since(h.began)) }

// contend takes and holds locks until ctx ends. It records only time for which the lease is certain.
func (h *lockHistory) contend(ctx context.Context, node *client.Client) {
	const term = time.Second
	for i := 0; ctx.Err() == nil; i++ {
		o, asked := client.OpenOptions{Mode: api.ModeWrite, Wait: term / 4, Lease: term, Missing: client.MissingAllow}, h.now()
		if i%3 == 0 {
			o.Mode = api.ModeStrong
		}
		// Renewals end with this context, so a holder whose node has failed lets its lease run out.
		attempt, cancel := context.WithTimeout(ctx, 4*term)
		handle, err := node.Open(attempt, "stock", o)
		if err == nil {
			opened := h.now()
			time.Sleep(20 * time.Millisecond)
			held, trusted := h.now(), handle.Context().Err() == nil
			if _, err := handle.Close(attempt); err == nil && trusted || held < asked+int64(handle.LeaseSeconds*1e9) {
				event := lockEvent{exclusive: o.Mode == api.ModeWrite, fence: handle.Fence}
				end := porcupine.Operation{Input: event, Call: held, Return: h.now()}
				event.start = true
				h.mu.Lock()
				h.events = append(h.events, porcupine.Operation{Input: event, Call: asked, Return: opened}, end)
				h.mu.Unlock()
				h.grants.Add(1)
			}
		} else {
			h.refusals.Store(node, fmt.Sprintf("after %v: %v", time.Duration(h.now()-asked), err))
			time.Sleep(20 * time.Millisecond)
		}
		cancel()
	}
}

func TestLockHistoryIsLinearizable(t *testing.T) {
	t.Parallel()
	sites := stockLine(t, []lab.Engine{sqlite, sqlite, sqlite}, stockAtA, stockAtA, stockAtA)
	home, b, c := sites[0], sites[1], sites[2]
	history := &lockHistory{began: time.Now()}
	ctx, stop := context.WithCancel(t.Context())
	var clients sync.WaitGroup
	defer clients.Wait()
	defer stop()
	for _, s := range sites {
		clients.Go(func() { history.contend(ctx, s.reader()) })
	}
	progress := func(grants int64) {
		t.Helper()
		want := history.grants.Load() + grants
		eventually(t, func() error {
			var refusals []any
			for _, refusal := range history.refusals.Range {
				refusals = append(refusals, refusal)
			}
			return unless(history.grants.Load() >= want, "%d grants are missing: %q", want-history.grants.Load(), refusals)
		})
	}
	progress(20)
	c.Kill()
	progress(10)
	c.start()
	progress(10)
	c.Freeze()
	progress(3)
	c.Thaw()
	cut(home, b)
	wantNoLock(t, b, writeNow, client.ErrUnavailable)
	progress(5)
	heal(home, b)
	settle(home)
	home.Freeze()
	wantNoLock(t, c, writeNow, client.ErrUnavailable)
	home.Thaw()
	progress(10)
	home.Kill()
	home.start()
	progress(20)
	stop()
	clients.Wait()
	if result := porcupine.CheckOperationsTimeout(lockModel, history.events, time.Minute); result != porcupine.Ok {
		t.Fatalf("%s: %+v", result, history.events)
	}
	// The check can fail: a second writer in the midst of a hold is refused.
	intruder := porcupine.Operation{Input: lockEvent{start: true, exclusive: true, fence: 1 << 62}, Call: history.events[0].Return + 1, Return: history.events[1].Call - 1}
	if porcupine.CheckOperations(lockModel, append(history.events[:2:2], intruder)) {
		t.Error("the model admits two holders")
	}
}
