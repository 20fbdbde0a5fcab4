package web

import (
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
)

// Open reports whether a path is served without the token. Probes have none.
func Open(path string) bool { return path == "/healthz" || path == "/readyz" }

// checkHost defeats DNS rebinding, in which a page's own name comes to mean 127.0.0.1.
// A node with a token may have any name: browsers never send that token by themselves.
func (s *Server) checkHost(r *http.Request) error {
	host := strings.ToLower(strings.TrimSuffix((&url.URL{Host: r.Host}).Hostname(), "."))
	ip, _ := netip.ParseAddr(host)
	if len(s.tokens) > 0 || host == "" || host == "localhost" || ip.Unmap().IsLoopback() {
		return nil
	}
	return Refuse(http.StatusForbidden, fmt.Errorf("a node without a token answers to localhost and loopback addresses, not to %q; use one of those, or set http_token", host))
}

// checkOrigin refuses what another site's page asks for. Unlike
// http.CrossOriginProtection, it refuses reads too.
func checkOrigin(r *http.Request) error {
	switch site, origin := r.Header.Get("Sec-Fetch-Site"), r.Header.Get("Origin"); {
	case site == "same-origin", site == "none":
		return nil
	case site == "" && (origin == "" || strings.EqualFold(origin, "http://"+r.Host) || strings.EqualFold(origin, "https://"+r.Host)):
		return nil
	case wantsFrontPage(r) && r.Header.Get("Sec-Fetch-Dest") == "document":
		return nil // a link to the dashboard, followed
	}
	return Refuse(http.StatusForbidden, errors.New("this request comes from another site's page; only the node's own dashboard may use its API from a browser"))
}

func wantsFrontPage(r *http.Request) bool {
	return r.Method == http.MethodGet && r.URL.Path == "/" && strings.Contains(r.Header.Get("Accept"), "text/html")
}

// digest gives tokens one length, so that comparing them tells nothing of theirs.
type digest [sha256.Size]byte

func digestOf(token string) digest { return sha256.Sum256([]byte(token)) }

func (s *Server) checkToken(r *http.Request) error {
	if len(s.tokens) == 0 || Open(r.URL.Path) {
		return nil
	}
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return Refuse(http.StatusUnauthorized, errors.New("this node needs its token, as Authorization: Bearer TOKEN"))
	}
	given, matches := digestOf(strings.TrimSpace(token)), 0
	for _, want := range s.tokens {
		matches |= subtle.ConstantTimeCompare(given[:], want[:])
	}
	if matches == 0 {
		return Refuse(http.StatusUnauthorized, errors.New("that is not this node's token"))
	}
	return nil
}
