package sidecar_test

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rowcast/rowcast/internal/pgtest"
	"github.com/rowcast/rowcast/internal/testkit"
	"github.com/rowcast/rowcast/scsp"
	"github.com/rowcast/rowcast/scsp/transport"
	"github.com/rowcast/rowcast/sidecar"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/config"
)

// mirror is a program that has only package scsp, its transport and a map.
type mirror struct {
	mu      sync.Mutex
	entries map[[2]string]scsp.Record
}

func newMirror() *mirror { return &mirror{entries: map[[2]string]scsp.Record{}} }

func (m *mirror) Summaries(string) (page []scsp.Summary, next string, err error) {
	for _, r := range m.entries {
		page = append(page, r.Summary)
	}
	return page, "", nil
}

func (m *mirror) Get(key string, originator scsp.ID) (scsp.Record, bool, error) {
	r, found := m.entries[[2]string{key, string(originator)}]
	return r, found, nil
}

func (m *mirror) Put(r scsp.Record) error {
	m.entries[[2]string{r.Key, string(r.Originator)}] = r
	return nil
}

// dial follows a node until stop is called. The server is for use under m.mu.
func (m *mirror) dial(t *testing.T, address string, cfg scsp.Config) (server *scsp.Server, stop func()) {
	t.Helper()
	endpoint, err := transport.Listen("127.0.0.1:0", transport.Options{})
	testkit.Check(t, err)
	conn, err := endpoint.Dial(t.Context(), address)
	testkit.Check(t, err)
	cfg.ID, cfg.ProtocolID, cfg.Seed, cfg.Reliable, cfg.PacketBytesMax = "mirror", 0x7263, rand.Uint32(), conn.Reliable(), cmp.Or(cfg.PacketBytesMax, conn.PacketBytesMax())
	server, err = scsp.NewServer(cfg, m)
	testkit.Check(t, err)
	link, began, packets := server.AddLink(), time.Now(), make(chan []byte, 1024)
	var workers sync.WaitGroup
	workers.Go(func() {
		defer close(packets)
		for packet, err := conn.Receive(); err == nil; packet, err = conn.Receive() {
			packets <- packet
		}
	})
	workers.Go(func() {
		for open := true; open; {
			var packet []byte
			select {
			case packet, open = <-packets:
			case <-time.After(10 * time.Millisecond):
			}
			m.mu.Lock()
			if packet != nil {
				_ = server.Receive(time.Since(began), link, packet) // such as the node's first Hellos, for group 1
			}
			work := server.Drain(time.Since(began))
			m.mu.Unlock()
			for _, out := range work.Packets {
				_ = conn.Send([][]byte{out.Packet}) // Receive fails too
			}
		}
	})
	stop = sync.OnceFunc(func() {
		endpoint.Close()
		workers.Wait()
	})
	t.Cleanup(stop)
	return server, stop
}

// await waits until the node's entries are the lines that a query of the shop gives.
func (m *mirror) await(t *testing.T, s *shop, query string) {
	t.Helper()
	var all string
	testkit.Check(t, s.db.QueryRow("WITH q(line) AS ("+query+") SELECT group_concat(line, char(10)) FROM q").Scan(&all))
	want := strings.Split(all, "\n")
	slices.Sort(want)
	testkit.Eventually(t, func() error {
		m.mu.Lock()
		records := slices.Collect(maps.Values(m.entries))
		m.mu.Unlock()
		var got []string
		for _, r := range records {
			if r.Originator == "mirror" || len(r.Data) == 0 {
				continue
			}
			var data struct {
				Table, Omitted string
				Row            api.Row
			}
			testkit.Check(t, json.Unmarshal(r.Data, &data))
			got = append(got, data.Table+" "+data.Row.String())
			if data.Omitted != "" {
				got[len(got)-1] += "omitted"
			}
		}
		slices.Sort(got)
		if !slices.Equal(got, want) {
			return fmt.Errorf("the mirror has %d rows, %.300s; want %d, %.300s", len(got), fmt.Sprint(got), len(want), fmt.Sprint(want))
		}
		return nil
	})
}

const orderLines = `SELECT format('orders id=%d, item="%s", quantity=%d', id, item, quantity) FROM orders`

type logBook struct{ testkit.Log }

func (b *logBook) await(t *testing.T, words string) {
	t.Helper()
	testkit.Eventually(t, func() error {
		if !strings.Contains(b.String(), words) {
			return fmt.Errorf("the log lacks %q:\n%s", words, b)
		}
		return nil
	})
}

// restart runs statements while the shop's node is down.
func (s *shop) restart(t *testing.T, cfg config.Config, statements ...string) *logBook {
	t.Helper()
	testkit.Check(t, s.node.Close())
	for _, statement := range statements {
		s.exec(statement)
	}
	cfg.DB, cfg.Node, cfg.Listen, cfg.HTTP = filepath.Join(s.dir, "shop.db"), "shop", "127.0.0.1:0", config.Off
	log := new(logBook)
	node, err := sidecar.Start(context.Background(), sidecar.Options{Config: cfg, Logger: slog.New(slog.NewTextHandler(log, nil))})
	testkit.Check(t, err)
	s.node = node
	return log
}

func fillOrders(rows int, item string) string {
	return fmt.Sprintf("WITH RECURSIVE n(i) AS (VALUES (1) UNION ALL SELECT i + 1 FROM n WHERE i < %d) INSERT INTO orders SELECT i, %s, i FROM n", rows, item)
}

func TestMirrorFollowsTheTables(t *testing.T) {
	for name, link := range map[string]struct {
		scheme string
		plain  bool
	}{"plain": {"", true}, "plain over UDP": {"udp://", true}, "with the extension": {"", false}} {
		t.Run(name, func(t *testing.T) {
			shop, m, cfg := openShop(), newMirror(), scsp.Config{Plain: link.plain}
			t.Cleanup(shop.close)
			shop.exec(fillOrders(500, "'tea'"))
			log := shop.restart(t, config.Config{})
			server, stop := m.dial(t, link.scheme+shop.node.PeerAddress(), cfg)
			m.await(t, shop, orderLines)

			if link.scheme != "" {
				log.await(t, "not encrypted")
			}

			shop.exec("UPDATE orders SET item = 'rice' WHERE id % 7 = 0; DELETE FROM orders WHERE id % 5 = 0")
			m.await(t, shop, orderLines)
			shop.exec("INSERT INTO orders VALUES (5, 'back', 1)")
			m.await(t, shop, orderLines)

			// Nothing that it sends becomes a row, not even a row of the node's own.
			m.mu.Lock()
			err := server.Originate(scsp.Record{
				Summary: scsp.Summary{Key: "\x06orders\x01\x14", Originator: "mirror"},
				Data:    []byte(`{"table":"orders","row":{"id":10,"item":"forged","quantity":1}}`),
			})
			m.mu.Unlock()
			testkit.Check(t, err)
			log.await(t, "own records are dropped")
			m.await(t, shop, orderLines+" WHERE id <> 10")

			// A new table comes with rows that have no version.
			shop.exec("BEGIN; CREATE TABLE notes(id TEXT PRIMARY KEY); INSERT INTO notes VALUES ('a'), (hex(zeroblob(150))); COMMIT")
			lines := orderLines + ` UNION ALL VALUES ('notes id="a"')`
			m.await(t, shop, lines)
			log.await(t, "over 254 bytes")

			shop.exec("UPDATE orders SET item = hex(zeroblob(40000)) WHERE id = 1")
			if link.plain {
				lines = orderLines + ` WHERE id <> 1 UNION ALL VALUES ('notes id="a"'), ('orders omitted')`
				log.await(t, "too large for its link")
			}
			m.await(t, shop, lines)

			stop()
			shop.restart(t, config.Config{}, "DROP TABLE notes", "DELETE FROM orders WHERE id < 100", "UPDATE orders SET quantity = 0 WHERE id > 400")
			m.dial(t, link.scheme+shop.node.PeerAddress(), cfg)
			m.await(t, shop, orderLines)
		})
	}
}

// More must be sent again than a link queues, so it takes a second alignment.
func TestMirrorReturnsWithManyRows(t *testing.T) {
	for _, plain := range []bool{true, false} {
		shop, m := openShop(), newMirror()
		t.Cleanup(shop.close)
		shop.exec(fillOrders(1000, "hex(zeroblob(200))"))
		_, stop := m.dial(t, shop.node.PeerAddress(), scsp.Config{Plain: plain})
		m.await(t, shop, orderLines)
		stop()
		shop.restart(t, config.Config{Protocol: config.Protocol{WindowBytes: 64 << 10}}, "UPDATE orders SET quantity = -1 WHERE id % 50 = 1", "DELETE FROM orders WHERE id % 10 = 0")
		server, _ := m.dial(t, shop.node.PeerAddress(), scsp.Config{Plain: plain, PacketBytesMax: 1200})
		m.await(t, shop, orderLines)
		testkit.Eventually(t, func() error {
			m.mu.Lock()
			defer m.mu.Unlock()
			if _, counters := server.Status(1); counters.Alignments < 2 {
				return fmt.Errorf("plain %v: one alignment was enough; add rows", plain)
			}
			return nil
		})
	}
}

func TestMirrorOfPostgreSQLGetsOtherNodesWritesAndIsNoMember(t *testing.T) {
	shop, m := openShop(), newMirror()
	t.Cleanup(shop.close)
	shop.exec(fillOrders(300, "'tea'"))
	o := shop.headOffice()
	o.Config.DB = pgtest.NewServer(t).URL("postgres")
	hq := startEmbedded(t, o)
	m.dial(t, hq.PeerAddress(), scsp.Config{Plain: true})
	m.await(t, shop, orderLines)
	shop.exec("UPDATE orders SET id = id + 1000 WHERE id % 3 = 0")
	m.await(t, shop, orderLines)
	if waited, err := hq.Wait(t.Context()); err != nil || len(waited.Members) != 2 {
		t.Errorf("waited for %v: %v", waited.Members, err)
	}
}

func TestMirrorGetsOnlyTheDefaultGroup(t *testing.T) {
	shop, m := openShop(), newMirror()
	t.Cleanup(shop.close)
	private := config.Group{Name: "private", Tables: []string{"pay"}}
	shop.restart(t, config.Config{Groups: []config.Group{private, {Name: config.DefaultGroup, Tables: []string{"orders"}}}},
		"CREATE TABLE pay(id INTEGER PRIMARY KEY)", "INSERT INTO pay VALUES (1)", fillOrders(1, "'tea'"))
	m.dial(t, shop.node.PeerAddress(), scsp.Config{Plain: true})
	m.await(t, shop, orderLines)
	shop.exec("INSERT INTO pay VALUES (2); INSERT INTO orders VALUES (2, 'rice', 1)")
	m.await(t, shop, orderLines)

	log := shop.restart(t, config.Config{Groups: []config.Group{private}})
	newMirror().dial(t, shop.node.PeerAddress(), scsp.Config{Plain: true})
	log.await(t, "this node is not in it")
}

func TestPlainServerInTheNodesGroupIsToldTheWayOut(t *testing.T) {
	shop := openShop()
	t.Cleanup(shop.close)
	log := shop.restart(t, config.Config{})
	newMirror().dial(t, shop.node.PeerAddress(), scsp.Config{Plain: true, GroupID: 1})
	log.await(t, "must use Server Group ID 0")
}
