package config

import (
	"fmt"
	"strings"
	"testing"
)

func TestAccess_RefusesWhatIsUnsafeOrUnclear(t *testing.T) {
	for settings, want := range map[string]string{
		"http: 0.0.0.0:80":                          "needs a token",
		`http: ":80"`:                               "needs a token",
		"http: node.test":                           "needs a token",
		"http_token: short":                         "too short",
		"http_token: größer als sechzehn":           "printable ASCII",
		"http_token_file: missing":                  "http_token_file",
		"http_token: a\nhttp_token_file: b":         "remove one",
		"http_cert: c":                              "set http_key",
		"http_key: k":                               "set http_cert",
		"secret: " + testSecret + "\nhttp: 0.0.0.0": "needs a token",
	} {
		if _, err := load(t, nil, Overrides{}, "c.yaml", "db: a\n"+settings); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", settings, err, want)
		}
	}
}

func TestAccess_TheStrongestSourceGivesTheToken(t *testing.T) {
	for want, c := range map[string]struct {
		env   map[string]string
		flags Overrides
	}{
		"the token of the file":     {},
		"the token of the variable": {env: map[string]string{"ROWCAST_HTTP_TOKEN": "the token of the variable"}},
		"the token of the flag":     {map[string]string{"ROWCAST_HTTP_TOKEN": "the token of the variable"}, Overrides{HTTPTokenFile: "flag"}},
	} {
		cfg, err := load(t, c.env, c.flags, "etc/c.yaml", "db: a\nhttp: 0.0.0.0\nhttp_token_file: token", "etc/token", "the token of the file\n", "flag", "the token of the flag")
		if err != nil || string(cfg.HTTPToken) != want {
			t.Errorf("got %q, %v; want %q", string(cfg.HTTPToken), err, want)
		}
		if printed := fmt.Sprintf("%+v %v", cfg, cfg.Settings()); strings.Contains(printed, want) {
			t.Errorf("the token is printed: %s", printed)
		}
	}
}
