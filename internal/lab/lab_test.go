package lab

import (
	"context"
	"errors"
	"io"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rowcast/rowcast/internal/pgtest"
	"github.com/rowcast/rowcast/internal/testkit"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

func TestTable_ReadsTheSameOnBothEngines(t *testing.T) {
	want := []string{`2031-01-02 03:04:05.12|x'00ff'|1|0.30000000000000004|10.5|"a|b"|1`, `NULL|x''|2|2|100|"NULL"|0`}
	for location, script := range map[string]string{
		filepath.Join(t.TempDir(), "odd ?#%.db"): `
			CREATE TABLE "T"(id INTEGER PRIMARY KEY, "Text" TEXT, at DATETIME, yes BOOLEAN, price NUMERIC(10,2), part REAL, data BLOB);
			INSERT INTO t VALUES (2, 'NULL', NULL, 0, 100, 2, x''), (1, 'a|b', '2031-01-02T05:04:05.120+02:00', 1, 10.5, 0.1+0.2, x'00ff')`,
		pgtest.NewDatabase(t): `
			CREATE TABLE t(data bytea, part float8, price numeric(10,2), yes bool, at timestamptz, text text, id int);
			INSERT INTO t VALUES ('\x00ff', 0.1::float8+0.2, 10.5, true, '2031-01-02 03:04:05.12Z', 'a|b', 1), ('', 2, 100, false, NULL, 'NULL', 2)`,
	} {
		db := testkit.Must(OpenDB(location))
		defer db.Close()
		testkit.Must(db.Exec(script))
		if diff := Differ(testkit.Must(db.Table(t.Context(), "t")), want); diff != "" {
			t.Errorf("%s: %s", db.Engine, diff)
		}
	}
}

func TestRows_ShowsJunkAsSQLiteStoresIt(t *testing.T) {
	db := testkit.Must(OpenDB(filepath.Join(t.TempDir(), "a.db")))
	defer db.Close()
	testkit.Must(db.Exec(`CREATE TABLE t(at DATETIME, yes BOOLEAN); INSERT INTO t VALUES (12, -1), ('soon', 7)`))
	got := testkit.Must(db.Rows(t.Context(), "SELECT * FROM t WHERE yes < $1 ORDER BY yes DESC", 9))
	if want := []string{"soon|7", "12|-1"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestDiffer_SeesAMissingLastRow(t *testing.T) {
	if Differ([]string{"1", "2"}, []string{"1"}) == "" || Differ(nil, []string{"1"}) == "" {
		t.Error("unequal tables passed for equal")
	}
}

func TestProxy_CountsDelaysCutsAndHeals(t *testing.T) {
	server := testkit.Must(net.Listen("tcp", loopback(0)))
	defer server.Close()
	go func() {
		for conn, err := server.Accept(); err == nil; conn, err = server.Accept() {
			go func() { io.Copy(conn, conn); conn.Close() }()
		}
	}()
	proxy := testkit.Must(NewProxy(server.Addr().String()))
	defer proxy.Close()
	dial := func() net.Conn {
		conn := testkit.Must(net.Dial("tcp", proxy.Addr()))
		t.Cleanup(func() { conn.Close() })
		return conn
	}
	echoes := func(conn net.Conn) bool {
		conn.Write([]byte("ping"))
		_, err := io.ReadFull(conn, make([]byte, 4))
		return err == nil
	}

	const delay = 20 * time.Millisecond
	proxy.SetDelay(delay)
	conn, start := dial(), time.Now()
	if !echoes(conn) || proxy.Bytes() != 8 || time.Since(start) < 2*delay {
		t.Errorf("%d bytes crossed in %v, want 8 in at least %v", proxy.Bytes(), time.Since(start), 2*delay)
	}
	proxy.Cut()
	if echoes(conn) || echoes(dial()) {
		t.Error("bytes crossed a cut link")
	}
	proxy.Heal()
	proxy.CutAfter(10)
	conn = dial()
	if !echoes(conn) || echoes(conn) || !proxy.IsCut() {
		t.Error("want the healed link to carry 8 bytes and break before 12")
	}
}

func TestPorts_AreNotGivenTwice(t *testing.T) {
	held := testkit.Must(reservePorts())
	defer held.release()
	if _, err := claimBlock(held.claim.Addr().(*net.TCPAddr).Port); err == nil {
		t.Error("a held block was claimed again")
	}
}

func TestStart_FailsAtOnceIfTheProgramExits(t *testing.T) {
	node := testkit.Must(NewNode("echo", t.TempDir(), "a", "a.db"))
	defer node.Close()
	if err := node.Start(t.Context()); err == nil || !strings.Contains(err.Error(), "run --db a.db") {
		t.Errorf("got %v, want what the program printed", err)
	}
}

func TestAwait_GivesTheLastComplaint(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := Await(ctx, func() error { return io.EOF }); !errors.Is(err, io.EOF) || !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}
