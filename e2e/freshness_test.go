package e2e

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/client"
)

const (
	tableStock = "CREATE TABLE stock(id INTEGER PRIMARY KEY, n INTEGER)"
	lazyStock  = "tables: {stock: {strategy: lazy, tolerate: {versions: %d}}}"
)

func (s *site) reader() *client.Client {
	return client.New(client.Options{Address: s.HTTP()})
}

// stockLine starts sites in a line, each with its options, and with row 1 of stock at zero.
func stockLine(t testing.TB, engines []lab.Engine, configs ...string) (sites []*site) {
	for i, engine := range engines {
		s := newSite(t, string(rune('a'+i)), engine, tableStock)
		s.Config, sites = configs[i], append(sites, s)
	}
	sites[0].exec("INSERT INTO stock VALUES (1, 0)")
	startLine(sites...)
	return sites
}

func wantStock(t testing.TB, s *site, mode api.Mode, want int64) api.Read {
	t.Helper()
	read, err := s.reader().Read(patient(t), "stock", mode, "1")
	if n, _ := read.Row.Get("n"); err != nil || n.Int != want {
		t.Fatalf("a %s read at %s gives %+v, %v; want %d", mode, s.Name, read, err, want)
	}
	return read
}

func awaitFlags(t testing.TB, s *site, want api.Freshness) {
	t.Helper()
	eventually(t, func() error {
		status, err := s.reader().Status(patient(t))
		return unless(err == nil && status.Tables[0].Freshness == want, "%s has %+v, want %+v: %v", s.Name, status.Tables, want, err)
	})
}

func TestLazyTableInEachMode(t *testing.T) {
	t.Parallel()
	sites := stockLine(t, []lab.Engine{postgres, sqlite, sqlite}, "", "", fmt.Sprintf(lazyStock, 5))
	a, b, lazy := sites[0], sites[1], sites[2]
	awaitFlags(t, lazy, api.Freshness{})
	add := func(times int) {
		for range times {
			a.exec("UPDATE stock SET n = n + 1")
		}
	}
	add(5)
	awaitRows(t, b, "SELECT n FROM stock", "5")
	awaitFlags(t, lazy, api.Freshness{Changed: true})
	wantStock(t, lazy, api.ModeQuasi, 0)
	add(1)
	awaitRows(t, lazy, "SELECT n FROM stock", "6")
	add(1)
	wantStock(t, lazy, api.ModeUrgent, 7)
	add(1)
	lazy.cli("wait", "--token", strings.TrimSpace(a.cli("token")))
	wantRows(t, lazy, "SELECT n FROM stock", "8")
	add(1)
	settle(lazy)
	wantRows(t, lazy, "SELECT n FROM stock", "9")
	add(3)
	_, err := lazy.reader().Tolerate(patient(t), "stock", api.Tolerance{Versions: 2})
	testkit.Check(t, err)
	awaitRows(t, lazy, "SELECT n FROM stock", "12")
	// The first lock writes to the cluster's settings, which must not undo the change.
	wantStock(t, lazy, api.ModeStrong, 12)
	add(3)
	awaitRows(t, lazy, "SELECT n FROM stock", "15")

	// The link that fails is not one of the lazy node's.
	cut(a, b)
	awaitFlags(t, lazy, api.Freshness{OutOfTouch: true})
	wantText(t, wantCode(t, lazy, "/v1/tables/stock/rows/1", http.StatusServiceUnavailable), "lost touch with a")
	if read := wantStock(t, lazy, api.ModeUrgent, 15); !slices.Equal(read.Unreached, []string{"a"}) {
		t.Errorf("unreached: %q", read.Unreached)
	}
	eventually(t, func() error { return unless(wantStock(t, a, api.ModeQuasi, 15).OutOfTouch, "a is in touch") })
	add(1)
	token := strings.TrimSpace(a.cli("token"))
	if result := lazy.try("wait", "--token", token, "--timeout", "100ms"); result.Code != 1 {
		t.Errorf("a token from beyond the cut is covered: %+v", result)
	}
	heal(a, b)
	lazy.cli("wait", "--token", token)
	awaitFlags(t, lazy, api.Freshness{})
	wantStock(t, lazy, api.ModeQuasi, 16)
}

func TestQuasiHandleSeesOneVersion(t *testing.T) {
	t.Parallel()
	sites := stockLine(t, []lab.Engine{sqlite, sqlite}, "", "")
	a, b, ctx := sites[0], sites[1], patient(t)
	handle, err := b.reader().Open(ctx, "stock", client.OpenOptions{Mode: api.ModeQuasi})
	testkit.Check(t, err)
	a.exec("UPDATE stock SET n = 1; INSERT INTO stock VALUES (2, 2)")
	awaitFlags(t, b, api.Freshness{Changed: true})
	wantRows(t, b, "SELECT n FROM stock", "0")
	wantStock(t, b, api.ModeUrgent, 1)
	read, err := handle.Read(ctx, "1")
	if n, ok := read.Row.Get("n"); err != nil || !ok || n.Int != 0 {
		t.Errorf("the handle shows %v, %v", read.Row, err)
	}
	if _, err := handle.Read(ctx, "2"); !errors.Is(err, client.ErrNotFound) {
		t.Errorf("the handle shows a later row: %v", err)
	}
	if closed, err := handle.Close(ctx); err != nil || !closed.Moved {
		t.Errorf("closed: %+v, %v", closed, err)
	}

	handle, err = b.reader().Open(ctx, "stock", client.OpenOptions{Mode: api.ModeQuasi})
	testkit.Check(t, err)
	a.exec("DELETE FROM stock")
	awaitFlags(t, b, api.Freshness{Changed: true})
	if closed, err := handle.Close(ctx); err != nil || closed.Moved {
		t.Errorf("closed: %+v, %v", closed, err)
	}
	awaitRows(t, b, "SELECT n FROM stock")
}

func TestRowRoute(t *testing.T) {
	engines(t, func(t *testing.T, engine lab.Engine) {
		s := newSite(t, "a", engine, "CREATE TABLE p(id INTEGER, place TEXT, v TEXT, PRIMARY KEY (id, place))", "INSERT INTO p VALUES (7, 'a/b', 'found')")
		s.start()
		for route, want := range map[string]int{
			"p/rows/7/a%2Fb": 200, "p/rows/7/a%2Fb?mode=urgent": 200, "p/rows/7/a%2Fb?mode=strong": 200, "p/rows/?key=7&key=a/b": 200,
			"p/rows/8/x": 404, "q/rows/7": 404, "p/rows/7": 400, "p/rows/": 400, "p/rows/7/x?mode=write": 400,
			"p/rows/7/x?wait=soon": 400, "p/rows/7/x?lease=1h": 400, "p/rows/7/x?handle=none": 410,
		} {
			if body := wantCode(t, s, "/v1/tables/"+route, want); want == http.StatusOK {
				wantText(t, body, `"row":{"id":7,"place":"a/b","v":"found"}`)
			}
		}
		token := strings.TrimSpace(s.cli("token"))
		wantText(t, s.try("wait", "--token", token[:len(token)-2]).Stderr, "not a token")
	})
}

func TestTokenCoversEarlierRuns(t *testing.T) {
	t.Parallel()
	sites := stockLine(t, []lab.Engine{sqlite, sqlite}, "", "tables: {stock: {strategy: lazy}}")
	a, lazy := sites[0], sites[1]
	before := a.cli("token")
	for range 3 {
		a.exec("UPDATE stock SET n = n + 1")
		a.cli("token")
		a.restart()
	}
	token := a.cli("token")
	wantRows(t, lazy, "SELECT n FROM stock", "0")
	lazy.cli("wait", "--token", strings.TrimSpace(token))
	wantRows(t, lazy, "SELECT n FROM stock", "3")
	if len(token) != len(before) {
		t.Errorf("the token has grown from %q to %q", before, token)
	}
}

func TestCurlExamplesOfFreshness(t *testing.T) {
	t.Parallel()
	if _, err := exec.LookPath("curl"); err != nil {
		t.Skip(err)
	}
	page, err := os.ReadFile("../docs/manual/reference/freshness.md")
	testkit.Check(t, err)
	sites := stockLine(t, []lab.Engine{sqlite, sqlite}, "", "")
	script := ""
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(string(page), -1) {
		script += block[1]
	}
	script = strings.NewReplacer("localhost:2335", sites[0].HTTP(), "localhost:2337", sites[1].HTTP()).Replace(script)
	shell := exec.CommandContext(patient(t), "sh", "-ec", script)
	shell.Env = append(os.Environ(), "no_proxy=*")
	output, err := shell.CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	wantText(t, string(output), `"row":{"id":1,"n":0}`, `"fencing_token"`, `"moved":false`, `"token"`, `"n":"2%"`)
}

func BenchmarkRead(b *testing.B) {
	sites := stockLine(b, []lab.Engine{sqlite, sqlite}, "", fmt.Sprintf(lazyStock, 100))
	reader, ctx := sites[1].reader(), patient(b)
	for _, mode := range []api.Mode{api.ModeQuasi, api.ModeUrgent, api.ModeStrong} {
		b.Run(string(mode), func(b *testing.B) {
			var times []time.Duration
			before := sites[0].links[sites[1]].Bytes()
			for b.Loop() {
				began := time.Now()
				_, err := reader.Read(ctx, "stock", mode, "1")
				times = append(times, time.Since(began))
				testkit.Check(b, err)
			}
			slices.Sort(times)
			b.ReportMetric(float64(times[len(times)/2].Microseconds()), "median-µs")
			b.ReportMetric(float64(sites[0].links[sites[1]].Bytes()-before)/float64(b.N), "link-B/op")
		})
	}
}

// BenchmarkHotRow writes one row and reads it at another node, for each tolerance and share of quasi reads.
func BenchmarkHotRow(b *testing.B) {
	sites := stockLine(b, []lab.Engine{sqlite, sqlite}, "", "")
	reader, proxy, ctx := sites[1].reader(), sites[0].links[sites[1]], patient(b)
	for _, versions := range []int{0, 10, 100} {
		for _, quasiPercent := range []int{100, 90, 0} {
			b.Run(fmt.Sprintf("versions=%d/quasi=%d", versions, quasiPercent), func(b *testing.B) {
				_, err := reader.Tolerate(ctx, "stock", api.Tolerance{Versions: versions})
				testkit.Check(b, err)
				settle(sites[1])
				before, reading := proxy.Bytes(), time.Duration(0)
				for i := 0; b.Loop(); i++ {
					sites[0].exec("UPDATE stock SET n = n + 1")
					time.Sleep(2 * time.Millisecond) // so that a drain seldom folds two writes
					mode, began := api.ModeUrgent, time.Now()
					if i%10*10 < quasiPercent {
						mode = api.ModeQuasi
					}
					_, err := reader.Read(ctx, "stock", mode, "1")
					reading += time.Since(began)
					testkit.Check(b, err)
				}
				b.ReportMetric(float64(proxy.Bytes()-before)/float64(b.N), "link-B/op")
				b.ReportMetric(float64(reading.Microseconds())/float64(b.N), "read-µs")
			})
		}
	}
}
