package web

import (
	"log/slog"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/rowcast/rowcast/internal/lab"
)

func TestCertificate_FollowsARenewalButNotABrokenOne(t *testing.T) {
	dir := t.TempDir()
	c := &certificate{certFile: filepath.Join(dir, "cert"), keyFile: filepath.Join(dir, "key"), logger: slog.New(slog.DiscardHandler)}
	wantAfter := func(change error, name string) {
		t.Helper()
		c.read = time.Now().Add(-2 * certificateAgeMax)
		if pair, err := c.current(nil); change != nil || err != nil || pair.Leaf.DNSNames[0] != name {
			t.Fatalf("want a certificate for %s: %v, %v", name, change, err)
		}
	}
	wantAfter(lab.WriteCertificate(c.certFile, c.keyFile, "first.test"), "first.test")
	wantAfter(lab.WriteCertificate(c.certFile, c.keyFile, "second.test"), "second.test")
	wantAfter(os.WriteFile(c.keyFile, nil, 0o600), "second.test")
}
