package web

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/config"
)

const (
	testToken  = "the current token, long enough"
	olderToken = "the token that it replaces"
)

func newServer(tokens ...string) *Server {
	s := New(slog.New(slog.DiscardHandler), tokens...)
	for _, pattern := range []string{"GET /{$}", "GET /healthz", "GET /readyz", "GET /metrics", "GET /v1/things/{id}", "DELETE /v1/things/{id}"} {
		JSON(s, pattern, func(*http.Request) (string, error) { return "served", nil })
	}
	JSON(s, "POST /v1/wait", func(r *http.Request) (string, error) {
		d, err := Duration(r, "timeout", 0)
		select {
		case <-time.After(d):
			return "served", err
		case <-r.Context().Done():
			return "", r.Context().Err()
		}
	})
	return s
}

// expect sends "METHOD PATH" with headers, one to a line, and demands a status.
func expect(t *testing.T, s *Server, want int, request string) *httptest.ResponseRecorder {
	t.Helper()
	lines := strings.Split(request, "\n")
	method, path, _ := strings.Cut(lines[0], " ")
	r, w := httptest.NewRequest(method, "http://127.0.0.1:2335"+path, nil), httptest.NewRecorder()
	for _, line := range lines[1:] {
		name, value, _ := strings.Cut(line, ": ")
		r.Header.Set(name, value)
		if name == "Host" {
			r.Host = value
		}
	}
	s.ServeHTTP(w, r)
	var refusal api.Error
	switch served := strings.Contains(w.Body.String(), "served"); {
	case w.Code != want || served != (want == http.StatusOK):
		t.Errorf("%q: got %d %s, want %d", request, w.Code, w.Body, want)
	case !served && (json.Unmarshal(w.Body.Bytes(), &refusal) != nil || refusal.Message == ""):
		t.Errorf("%q: the refusal is not an error in JSON: %s", request, w.Body)
	}
	return w
}

func TestGuards_WithoutAToken(t *testing.T) {
	const page = "\nAccept: text/html\nSec-Fetch-Site: cross-site\nSec-Fetch-Dest: "
	for request, want := range map[string]int{
		"GET /v1/things/1":                                   200,
		"DELETE /v1/things/1":                                200,
		"GET /metrics\nHost: LOCALHOST:9":                    200,
		"GET /metrics\nHost: [::1]:9":                        200,
		"GET /metrics\nHost: rebound.test:2335":              403,
		"GET /healthz\nHost: rebound.test":                   403,
		"GET /metrics\nHost: localhost.rebound.test":         403,
		"GET /metrics\nHost: 127.0.0.1.rebound.test":         403,
		"GET /\nHost: a.test\nSec-Fetch-Site: same-origin":   403,
		"GET /metrics\nSec-Fetch-Site: same-origin":          200,
		"GET /metrics\nSec-Fetch-Site: none":                 200,
		"GET /metrics\nSec-Fetch-Site: same-site":            403,
		"GET /metrics\nSec-Fetch-Site: cross-site":           403,
		"DELETE /v1/things/1\nOrigin: http://127.0.0.1:2335": 200,
		"DELETE /v1/things/1\nOrigin: http://127.0.0.1:8080": 403,
		"GET /v1/things/1\nOrigin: https://other.test":       403,
		"POST /v1/wait\nOrigin: null":                        403,
		"GET /" + page + "document":                          200,
		"GET /" + page + "iframe":                            403,
		"GET /v1/things/1" + page + "document":               403,
		"GET /nothing":                                       404,
		"PUT /v1/things/1":                                   405,
		"POST /v1/wait?timeout=soon":                         400,
		"POST /v1/wait?timeout=25h":                          400,
	} {
		expect(t, newServer(), want, request)
	}
	if allow := expect(t, newServer(), 405, "POST /v1/things/1").Header().Get("Allow"); allow != "GET, DELETE" {
		t.Errorf("Allow is %q", allow)
	}
}

func TestGuards_WithAToken(t *testing.T) {
	const bearer = "\nAuthorization: Bearer "
	for request, want := range map[string]int{
		"GET /healthz\nHost: pod.test":                             200,
		"GET /readyz":                                              200,
		"GET /":                                                    401,
		"GET /metrics":                                             401,
		"GET /nothing":                                             401,
		"GET /healthz/../metrics":                                  401,
		"DELETE /v1/things/1":                                      401,
		"GET /metrics" + bearer:                                    401,
		"GET /metrics" + bearer + testToken[:20]:                   401,
		"GET /metrics" + bearer + testToken + "x":                  401,
		"GET /metrics\nAuthorization: " + testToken:                401,
		"GET /metrics\nHost: node.test" + bearer + testToken:       200,
		"GET /metrics\nAuthorization: bearer " + olderToken:        200,
		"GET /metrics\nOrigin: http://a.test" + bearer + testToken: 403,
	} {
		w := expect(t, newServer(testToken, olderToken), want, request)
		if strings.Contains(w.Body.String(), testToken[:20]) || (want == 401) != (w.Header().Get("WWW-Authenticate") != "") {
			t.Errorf("%q: got %v %s", request, w.Header(), w.Body)
		}
	}
}

func TestTimeAllowed_CoversTheWaitThatIsAskedFor(t *testing.T) {
	for query, want := range map[string]time.Duration{"": time.Minute, "wait=10m": 11 * time.Minute, "timeout=1h": 61 * time.Minute, "wait=9999h": time.Minute} {
		if got := timeAllowed(httptest.NewRequest("GET", "/?"+query, nil)); got != want {
			t.Errorf("%q is allowed %s, want %s", query, got, want)
		}
	}
}

func serve(t *testing.T, s *Server) (address string) {
	listener, err := Listen(config.Config{HTTP: "127.0.0.1:0"}, s.logger)
	if err != nil {
		t.Fatal(err)
	}
	ctx, stop := context.WithCancel(context.Background())
	stopped := make(chan struct{})
	go func() { s.Serve(ctx, listener); close(stopped) }()
	t.Cleanup(func() { stop(); <-stopped })
	return listener.Addr().String()
}

func send(t *testing.T, address, request string) net.Conn {
	conn, err := net.Dial("tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	conn.SetDeadline(time.Now().Add(time.Minute))
	io.WriteString(conn, request) // the server may refuse before it has read it all
	return conn
}

func TestLimits(t *testing.T) {
	t.Parallel()
	s := newServer()
	s.transferTimeout = 2 * time.Second
	address := serve(t, s)
	const head = " HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n"
	cases := []struct{ name, request, want string }{
		{"a wait outlasts the transfer's limit", "POST /v1/wait?timeout=2500ms" + head + "\r\n", "served"},
		{"and so does one with a body", "POST /v1/wait?timeout=2500ms" + head + "Content-Length: 2\r\n\r\n{}", "served"},
		{"a body that stalls", "POST /v1/wait" + head + "Content-Length: 9\r\n\r\n{", " 408 "},
		{"a head that stalls", "GET /" + head, ""},
		{"a large body", fmt.Sprintf("POST /v1/wait%sContent-Length: %d\r\n\r\n%s", head, bodyBytesMax+1, strings.Repeat("x", bodyBytesMax+1)), " 413 "},
		{"a large head", "GET /" + head + "X: " + strings.Repeat("x", 2*headerBytesMax) + "\r\n\r\n", " 431 "},
	}
	var conns []net.Conn
	for _, c := range cases {
		conns = append(conns, send(t, address, c.request))
	}
	for i, c := range cases {
		answer, err := io.ReadAll(conns[i])
		if timeout, ok := err.(net.Error); ok && timeout.Timeout() || !strings.Contains(string(answer), c.want) {
			t.Errorf("%s: got %q, %v; want %q and the connection's end", c.name, answer, err, c.want)
		}
	}
}

func TestLimits_AClientThatStopsReadingIsDropped(t *testing.T) {
	t.Parallel()
	s, dropped := newServer(), make(chan struct{})
	s.transferTimeout = 2 * time.Second
	s.Handle("GET /endless", http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		defer close(dropped)
		for err := error(nil); err == nil; {
			_, err = w.Write(make([]byte, 1<<20))
		}
	}))
	send(t, serve(t, s), "GET /endless HTTP/1.1\r\nHost: localhost\r\n\r\n")
	select {
	case <-dropped:
	case <-time.After(time.Minute):
		t.Fatal("the handler still writes")
	}
}
