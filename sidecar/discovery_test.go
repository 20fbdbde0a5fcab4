package sidecar

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/members"
)

// startMember starts a node with a fixed topology, on a database with one row of its own.
func startMember(t testing.TB, name, listen string, peers ...string) (*Node, *lab.DB) {
	t.Helper()
	path := filepath.Join(t.TempDir(), name+".db")
	db, err := lab.OpenDB(path)
	if err == nil {
		t.Cleanup(func() { db.Close() })
		_, err = db.Exec("CREATE TABLE t(name TEXT PRIMARY KEY); INSERT INTO t VALUES ('" + name + "')")
	}
	if err != nil {
		t.Fatal(err)
	}
	node, err := Start(t.Context(), Options{Logger: slog.New(slog.DiscardHandler), Config: config.Config{
		DB: path, Node: name, Listen: listen, Peers: peers, HTTP: config.Off, Topology: config.TopologyFixed, Secret: "the secret of one test",
	}})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { node.Close() })
	return node, db
}

// serveNames has the process ask a name server on loopback, which has only these records.
func serveNames(t *testing.T, records ...string) {
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	server := &dns.Server{PacketConn: conn, Handler: dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
		reply := new(dns.Msg).SetReply(query)
		reply.Authoritative = true
		for _, text := range records {
			if record, _ := dns.NewRR(text); record.Header().Name == query.Question[0].Name && record.Header().Rrtype == query.Question[0].Qtype {
				reply.Answer = append(reply.Answer, record)
			}
		}
		w.WriteMsg(reply)
	})}
	go server.ActivateAndServe()
	usual := net.DefaultResolver
	net.DefaultResolver = &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) {
		return net.Dial("udp", conn.LocalAddr().String())
	}}
	t.Cleanup(func() {
		net.DefaultResolver = usual
		conn.Close()
	})
}

func TestPeersAreFoundInDNS(t *testing.T) {
	if probe, err := net.Listen("tcp", "127.0.0.2:0"); err != nil {
		t.Skip("this machine has one loopback address:", err)
	} else {
		probe.Close()
	}
	a, _ := startMember(t, "a", "127.0.0.2:0")
	_, port, _ := net.SplitHostPort(a.PeerAddress())
	startMember(t, "b", "127.0.0.3:"+port)
	c, _ := startMember(t, "c", "127.0.0.1:0")
	_, otherPort, _ := net.SplitHostPort(c.PeerAddress())
	serveNames(t, "all.rowcast.test. A 127.0.0.2", "all.rowcast.test. A 127.0.0.3", "all.rowcast.test. A 127.0.0.4",
		"c.rowcast.test. A 127.0.0.1", "_rowcast._tcp.rowcast.test. SRV 0 0 "+otherPort+" c.rowcast.test.")
	d, db := startMember(t, "d", "127.0.0.1:0", "all.rowcast.test.:"+port, "srv://_rowcast._tcp.rowcast.test.", "srv://_typo._tcp.rowcast.test.")

	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	if err := lab.Await(ctx, func() error {
		rows, err := db.Rows(ctx, "SELECT name FROM t ORDER BY name")
		// The address at which nobody listens is no problem, but the name with none is.
		targets := d.peers.Targets()
		if !slices.Equal(rows, []string{"a", "b", "c", "d"}) || len(targets) != 4 || targets[3].Address != "srv://_typo._tcp.rowcast.test." || targets[3].Err == nil {
			return fmt.Errorf("rows %q (%v), targets %+v", rows, err, targets)
		}
		return nil
	}); err != nil {
		t.Fatal(err)
	}
}

// BenchmarkNoticeClosedConnection is the time from closing a link's sockets
// until the member is listed as unreachable.
func BenchmarkNoticeClosedConnection(b *testing.B) {
	other, _ := startMember(b, "other", "127.0.0.1:0")
	proxy, err := lab.NewProxy(other.PeerAddress())
	if err != nil {
		b.Fatal(err)
	}
	defer proxy.Close()
	node, _ := startMember(b, "node", "127.0.0.1:0", proxy.Addr())
	await := func(reachable bool) {
		for {
			changed := node.roster.Changed()
			if slices.ContainsFunc(node.roster.Nodes(), func(n members.Node) bool { return !n.Self && n.Reachable == reachable }) {
				return
			}
			select {
			case <-changed:
			case <-time.After(10 * time.Millisecond):
				node.peers.Kick()
			}
		}
	}
	await(true)
	if _, err := node.Wait(b.Context()); err != nil {
		b.Fatal(err)
	}
	var total, worst time.Duration
	for b.Loop() {
		proxy.Heal()
		await(true)
		began := time.Now()
		proxy.Cut()
		await(false)
		total, worst = total+time.Since(began), max(worst, time.Since(began))
	}
	b.ReportMetric(float64(total)/float64(b.N), "ns/op")
	b.ReportMetric(worst.Seconds()*1000, "worst-ms")
}
