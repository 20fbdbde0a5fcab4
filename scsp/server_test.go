package scsp

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"strconv"
	"testing"
	"time"
)

// memoryCache pages through its entries in the order in which they first came.
type memoryCache struct {
	records map[entry]Record
	order   []entry
	puts    int
	putErr  error
}

func (c *memoryCache) Summaries(cursor string) (page []Summary, next string, err error) {
	from, _ := strconv.Atoi(cursor)
	to := min(from+7, len(c.order))
	for _, e := range c.order[from:to] {
		page = append(page, c.records[e].Summary)
	}
	if to < len(c.order) {
		next = strconv.Itoa(to)
	}
	return page, next, nil
}

func (c *memoryCache) Get(key string, originator ID) (Record, bool, error) {
	r, found := c.records[entry{key, originator}]
	return r, found, nil
}

func (c *memoryCache) Put(r Record) error {
	c.puts++
	if c.putErr != nil {
		return c.putErr
	}
	if _, found := c.records[r.entry()]; !found {
		c.order = append(c.order, r.entry())
	}
	c.records[r.entry()] = r
	return nil
}

type member struct {
	*Server
	*memoryCache
	peers map[Link]remote
	errs  []error
}

type remote struct {
	*member
	link Link
}

type group struct {
	*network
	members []*member
	want    map[entry]Record
}

// newGroup returns a line of servers. If mixed, some lack the extension.
func newGroup(t *testing.T, seed uint64, size int, cfg Config, f faults, mixed bool) *group {
	g := &group{network: newNetwork(t, seed, f), want: map[entry]Record{}}
	for i := range size {
		cfg.ID, cfg.Seed, cfg.Plain = ID(fmt.Sprint("s", i)), g.random.Uint32(), mixed && g.random.IntN(2) == 0
		cache := &memoryCache{records: map[entry]Record{}}
		server, err := NewServer(cfg, cache)
		if err != nil {
			t.Fatal(err)
		}
		g.members = append(g.members, &member{Server: server, memoryCache: cache, peers: map[Link]remote{}})
		if i > 0 {
			g.connect(i-1, i)
		}
	}
	g.drain = g.drainAll
	return g
}

func (g *group) connect(i, j int) {
	a, b := g.members[i], g.members[j]
	aLink, bLink := a.AddLink(), b.AddLink()
	a.peers[aLink], b.peers[bLink] = remote{b, bLink}, remote{a, aLink}
}

func (g *group) drainAll() time.Duration {
	deadline := g.now + time.Hour
	for _, m := range g.members {
		w := m.Drain(g.now)
		for _, out := range w.Packets {
			to := m.peers[out.To]
			g.carry(m.cfg.ID, len(out.Packet), func() { _ = to.Receive(g.now, to.link, out.Packet) })
		}
		if w.Err != nil {
			m.errs = append(m.errs, w.Err)
		}
		deadline = min(deadline, w.Deadline)
	}
	return deadline
}

func (g *group) write(i int, key string, size int) {
	m := g.members[i]
	sequence := g.want[entry{key, m.cfg.ID}].Sequence + 1
	r := Record{Summary: Summary{key, m.cfg.ID, sequence}, Data: numbered(int(sequence), size).Data}
	if err := m.Originate(r); err != nil {
		g.t.Fatal(err)
	}
	g.want[r.entry()] = r
}

func (g *group) converge() {
	g.t.Helper()
	same := func(a, b Record) bool { return a.Summary == b.Summary && bytes.Equal(a.Data, b.Data) }
	for _, m := range g.members {
		g.runUntil("convergence", func() bool { return maps.EqualFunc(m.records, g.want, same) })
	}
}

func (g *group) total(count func(Counters) uint64) (sum uint64) {
	for _, m := range g.members {
		for link := range m.peers {
			_, counters := m.Status(link)
			sum += count(counters)
		}
	}
	return sum
}

func TestServer_LineAndRingConvergeAndFallSilent(t *testing.T) {
	for seed := range uint64(40) {
		ring, mixed := seed&1 != 0, seed&2 != 0
		t.Run(fmt.Sprintf("seed=%d,ring=%v,mixed=%v", seed, ring, mixed), func(t *testing.T) {
			g, sizeMax := newGroup(t, seed, 5, Config{}, hostile, mixed), 4000
			if ring {
				g.connect(4, 0)
			}
			if mixed {
				sizeMax = 1000
			}
			for step := range 150 {
				g.write(g.random.IntN(5), fmt.Sprint(g.random.IntN(20)), g.random.IntN(sizeMax))
				switch {
				case step == 100:
					g.loss = 1
					g.runFor(15 * time.Second)
				case step == 120:
					g.loss = hostile.loss
				case step > 40:
					g.runFor(20 * ms)
				}
			}
			g.converge()
			if g.total(func(c Counters) uint64 { return c.Resends }) == 0 {
				t.Error("nothing was resent")
			}
			g.faults = faults{delay: ms}
			g.runFor(30 * time.Second)
			chatter := func(c Counters) uint64 {
				return c.CA.SentPackets + c.CSUS.SentPackets + c.CSURequest.SentPackets + c.CSUReply.SentPackets
			}
			before := g.total(chatter)
			g.runFor(time.Minute)
			if g.total(chatter) != before {
				t.Error("a converged group sent more than Hellos")
			}
		})
	}
}

func TestRFC_B202_HopCountLimitsFlooding(t *testing.T) {
	g := newGroup(t, 1, 4, Config{Timers: Timers{HopCount: 2}}, faults{delay: ms}, false)
	g.runFor(time.Second)
	g.write(0, "k", 1)
	g.runFor(time.Second)
	if near, far := len(g.members[2].records), len(g.members[3].records); near != 1 || far != 0 {
		t.Errorf("two hops away: %d records; three hops away: %d", near, far)
	}
}

func TestRFC_2_4_OlderRecordIsAnsweredWithTheNewer(t *testing.T) {
	for _, plain := range []bool{false, true} {
		g := newGroup(t, 1, 2, Config{}, faults{delay: ms}, false)
		g.members[0].neighbours[0].cfg.Plain = plain
		g.runFor(time.Second)
		newer := Record{Summary: Summary{"k", "s0", 5}, Data: []byte("newer")}
		older := Record{Summary: Summary{"k", "s0", -5}, Data: []byte("older")}
		if err := errors.Join(g.members[1].Put(newer), g.members[0].Originate(older)); err != nil {
			t.Fatal(err)
		}
		g.want[newer.entry()] = newer
		g.converge()
		wantError(t, []error{g.members[0].Originate(older)}, "above the cached 5")
	}
}

func TestServer_FailingCacheIsRetriedAtAPace(t *testing.T) {
	g := newGroup(t, 1, 2, Config{}, faults{delay: ms}, false)
	broken := g.members[1]
	broken.putErr = errors.New("disk full")
	g.write(0, "k", 1)
	g.runFor(9 * time.Second)
	if broken.puts < 2 || broken.puts > 6 {
		t.Errorf("%d tries in nine seconds", broken.puts)
	}
	wantError(t, broken.errs, "disk full")
	broken.putErr = nil
	g.converge()
}

func TestServer_SlowNeighbourIsRealigned(t *testing.T) {
	g := newGroup(t, 1, 2, Config{WindowBytesMax: 1200}, faults{delay: ms}, false)
	g.runFor(time.Second)
	for i := range 100 {
		g.write(0, fmt.Sprint(i), 1000)
	}
	g.converge()
	wantError(t, g.members[0].errs, "too slow")
}

func TestServer_RemovedLinkIsDown(t *testing.T) {
	m := newGroup(t, 1, 2, Config{}, faults{}, false).members[0]
	m.RemoveLink(1)
	if state, _ := m.Status(1); state != Down || len(m.Drain(0).Packets) > 0 {
		t.Errorf("the link is %v, or still sends", state)
	}
	wantError(t, []error{m.Receive(0, 1, nil)}, "removed")
}
