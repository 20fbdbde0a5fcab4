package config

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
)

// FuzzFile leaves out the settings that name other files.
func FuzzFile(f *testing.F) {
	for _, text := range []string{
		"db: app.db\npeers: [a:1, 'udp://[::1]:2']\nlog: {level: debug}\nprotocol:\n  hello_interval: 2s\n  dead_factor: 3\n",
		"tables:\n  a: &x {merge: column}\n  b:\n    <<: *x\ngroups: {g: {tables: [a]}}\n",
		"queries:\n  q: {sql: SELECT $1, params: [low integer], max_age: 1m}\n",
		"\xff\xfed\x00b\x00:\x00 \x00a\x00", "a: *b", "---\n---\n\tdb: x",
	} {
		f.Add([]byte(text))
	}
	file := filepath.Join(f.TempDir(), "rowcast.yaml")
	f.Fuzz(func(t *testing.T, text []byte) {
		if err := os.WriteFile(file, text, 0o600); err != nil {
			t.Fatal(err)
		}
		var c Config
		if err := decodeFile(file, &c, origins{}); err != nil {
			if !strings.HasPrefix(strings.TrimPrefix(err.Error(), "config file: "), file) {
				t.Fatalf("the error does not name the file: %v", err)
			}
			return
		}
		c.DB, c.SecretFile, c.HTTPTokenFile, c.HTTPCert, c.HTTPKey, c.HTTPCA = file, "", "", "", "", ""
		if c, err := c.Resolve(); err == nil {
			if again, err := c.Resolve(); err != nil || !reflect.DeepEqual(again, c) {
				t.Fatalf("%+v resolves again to %+v: %v", c, again, err)
			}
		}
	})
}
