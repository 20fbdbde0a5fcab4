// Package dashboard is the page that shows a node to people.
package dashboard

import (
	"crypto/sha256"
	"embed"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/rowcast/rowcast/sidecar/internal/admin/web"
)

//go:embed page
var files embed.FS

// Routes adds the page. It holds no data and needs no other file, so it is also
// what a browser without the token gets: its script asks for that.
func Routes(server *web.Server) {
	style := read("style.css")
	script := read("dom.js", "topology.js", "charts.js", "status.js", "conflicts.js", "main.js")
	page := strings.NewReplacer("<style></style>", "<style>"+style+"</style>", `<script type="module"></script>`, `<script type="module">`+script+"</script>").Replace(read("index.html"))
	policy := fmt.Sprintf("default-src 'none'; script-src %s; style-src %s; connect-src 'self'; img-src data:; "+
		"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'", hash(script), hash(style))
	serve := func(status int) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", "text/html; charset=utf-8")
			w.Header().Set("Content-Security-Policy", policy)
			w.WriteHeader(status)
			_, _ = io.WriteString(w, page) // fails only if the browser has gone
		}
	}
	server.Handle("GET /{$}", serve(http.StatusOK))
	server.SignIn = serve(http.StatusUnauthorized)
}

// read joins files of the page, with the line ends that a browser hashes.
func read(names ...string) string {
	var all []byte
	for _, name := range names {
		text, err := files.ReadFile("page/" + name)
		if err != nil {
			panic(err)
		}
		all = append(all, text...)
	}
	return strings.ReplaceAll(string(all), "\r\n", "\n")
}

func hash(text string) string {
	sum := sha256.Sum256([]byte(text))
	return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}
