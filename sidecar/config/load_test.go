package config

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"log/slog"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf16"
)

const (
	password   = "hunter2hunter2hunter2"
	testSecret = "0123456789abcdef"
)

// load writes files into a fresh working directory, and loads the first.
func load(t *testing.T, env map[string]string, flags Overrides, namesAndTexts ...string) (Config, error) {
	t.Helper()
	t.Chdir(t.TempDir())
	if err := os.Mkdir("etc", 0o700); err != nil {
		t.Fatal(err)
	}
	for file := range slices.Chunk(namesAndTexts, 2) {
		if err := os.WriteFile(file[0], []byte(file[1]), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return Load(namesAndTexts[0], func(name string) string { return env[name] }, flags)
}

func loadText(t *testing.T, text string) (Config, error) {
	t.Helper()
	return load(t, nil, Overrides{}, "c.yaml", text)
}

func encodeUTF16(order binary.AppendByteOrder, text string) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		b = order.AppendUint16(b, unit)
	}
	return string(b)
}

const fullFile = `db: größe.db
node: 007
peers: [localhost]
tables:
  orders:
  customers: &byColumn {merge: column}
  Stock: {<<: *byColumn, home: hq, key: [sku]}
  prices:
    strategy: lazy
    tolerate: {versions: 100, delay: 30s, drift: {price: 2%, stock: 0.5}}
  catalog: {strategy: invalidate, max_rows: 50_000}
tombstone_horizon: 1.5d
keep_journal_mode: true
protocol: {hello_interval: 500ms, window_bytes: 2MiB}
schedule:
  audit: "CRON_TZ=Europe/Berlin 0 4 * * sun"
  purge: off
`

func TestLoad_ReadsAFileHoweverItWasSaved(t *testing.T) {
	want := Config{
		DB: "größe.db", Node: "007", Listen: "127.0.0.1:2334", HTTP: "127.0.0.1:2335", Topology: "auto",
		Peers: []string{"localhost:2334"},
		Tables: map[string]Table{
			"orders":    {Merge: "row", Strategy: "push"},
			"customers": {Merge: "column", Strategy: "push"},
			"Stock":     {Merge: "column", Strategy: "push", Home: "hq", Key: []string{"sku"}},
			"prices": {Merge: "row", Strategy: "lazy", Tolerate: Tolerance{Versions: 100, Delay: 30 * time.Second,
				Drift: map[string]Drift{"price": {2, true}, "stock": {0.5, false}}}},
			"catalog": {Merge: "row", Strategy: "invalidate", MaxRows: 50000},
		},
		FailAfter: 5 * time.Minute, sources: origins{},
		TombstoneHorizon: 36 * time.Hour, ConflictRetention: 720 * time.Hour, KeepJournalMode: true,
		Protocol: Protocol{HelloInterval: 500 * time.Millisecond, WindowBytes: 2 << 20},
		Schedule: Schedule{Audit: "CRON_TZ=Europe/Berlin 0 4 * * sun", Purge: "off"},
		Log:      Log{Level: "info", Format: "text"},
	}
	crlf := strings.ReplaceAll(fullFile, "\n", "\r\n")
	for name, text := range map[string]string{
		"clean":              fullFile,
		"BOM and CRLF":       byteOrderMark + crlf,
		"CR":                 strings.ReplaceAll(fullFile, "\n", "\r"),
		"UTF-16LE":           encodeUTF16(binary.LittleEndian, byteOrderMark+crlf),
		"UTF-16BE":           encodeUTF16(binary.BigEndian, byteOrderMark+crlf),
		"UTF-16 without BOM": encodeUTF16(binary.LittleEndian, fullFile),
		"document markers":   "---\n" + fullFile + "---\n",
		"single values":      strings.NewReplacer("[localhost]", "localhost", "[sku]", "sku").Replace(fullFile),
		"other case": strings.NewReplacer("column}", "COLUMN}", "lazy", "Lazy", "true", "Yes", "off", "OFF", "30s", "30 S",
			"sun", "SUN", "tombstone_horizon", "Tombstone-Horizon").Replace(fullFile),
	} {
		got, err := loadText(t, text)
		got.sources = want.sources
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: %v\n got %+v\nwant %+v", name, err, got, want)
		}
	}
	if again, err := want.Resolve(); err != nil || !reflect.DeepEqual(again, want) {
		t.Errorf("resolving again gave %+v, %v", again, err)
	}
}

func TestLoad_NamesLineAndCause(t *testing.T) {
	for text, want := range map[string]string{
		"peer: localhost":                           `line 2: unknown key "peer"; did you mean "peers"?`,
		"log: {colour: no}":                         `line 2: log: unknown key "colour"; use one of: level, format`,
		"tables:\n  t:\n    merge: colum":           `line 4: tables.t.merge: unknown value "colum"; did you mean "column"?`,
		"tables: [a, b]":                            "to choose tables, use `include`",
		"tables:\n  t: {}\n  T: {}":                 `line 4: tables: "T" is already set on line 3`,
		"tables: {a: {as: c}, b: {as: C}}":          "would have one name in the cluster",
		"tables: {a: {columns: {x: z, y: z}}}":      "would have one name in the cluster",
		"tables: &t {a: {<<: &m {<<: *m}}}":         "once its aliases are expanded",
		"exclude: a, b":                             "line 2: exclude: put several values in brackets",
		"node: a\nexclude: *_tmp":                   "line 3: not valid YAML: a value starts with *",
		"include: ['a[']":                           "not a valid glob",
		"node: [a, b]":                              "line 2: node: give a single value",
		"log:\n\tlevel: info":                       "line 3: not valid YAML: a tab",
		"node:\u00a0a\nhttp: 80":                    "line 2: not valid YAML: a tab or a no-break space",
		"protocol: {window_bytes: 2000}":            "2000 is not between 65536",
		"node: caf\xe9":                             "line 2: this is not UTF-8",
		"---\nnode: b":                              "line 3: a second YAML document",
		"tombstone_horizon: 30":                     "line 2: tombstone_horizon: write a time above zero with its unit",
		"conflict_retention: 0s":                    "above zero",
		"protocol: {packet_bytes: 100}":             "100 is not between 508 and 65507",
		"protocol: {csu_resend_max: 9999999999}":    "is not between 1 and 2147483647",
		"id_slot: 2":                                "no effect without `ids: stride`",
		"ids: stride\nid_stride: 4\nid_slot: 5":     "line 4: id_slot: 5 is not between 1 and 4",
		"listen: :2334":                             "line 2: listen: :2334 is not a loopback address",
		"listen: 2335":                              "give the API another port",
		"peers: udp://db2.example.com":              "needs a cluster secret",
		"peers: localhost:99999":                    "up to 65535",
		"peers: http://localhost":                   "a peer is HOST, HOST:PORT or udp://HOST:PORT",
		"peers: 2334":                               "needs a host",
		"groups:\n- name: a\n- peers: localhost":    "line 4: groups.2.name: a name is missing",
		"groups: {name: a, peers: db2.example.com}": "needs a cluster secret",
		"groups: {name: a}\npeers: localhost":       "line 3: peers: these peers are in no group",
		"secret: short":                             "line 2: secret: a secret of under 16 characters",
		"secret_file: absent":                       "line 2: secret_file: open absent",
		"secret_file: s\nsecret: " + testSecret:     "remove one",
		"schedule: {audit: 0 3 * *}":                "is no schedule",
		"schedule: {audit: 0 0 30 2 *}":             "never comes due",
		"schedule: {audit: TZ=UTC}":                 "a time zone and no times",
		"schedule: {audit: \"CRON_TZ=UTC\\t\"}":     "a time zone and no times",
		"schedule: {purge: '@every -1h'}":           "under a second",
		"schedule: {purge: 0 0 * * 7}":              "Sunday is 0",
	} {
		if _, err := loadText(t, "db: app.db\n"+text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v\nwant %s", text, err, want)
		}
	}
}

func TestLoad_ErrorsShowNoPassword(t *testing.T) {
	for _, text := range []string{
		"PW", "secret:PW", "db: a\nsecret:PW", "{secret:PW}", "{secret PW}", "secret: *PW", "secret: !PW", "secret: &PW",
		"secret: {PW}", "secret: @PW", "secret: PW\nsecret: PW", "db: postgres://u:PW@h/d\n  oops: 1",
		"{db:postgres://u:PW@h/d}", "db: mysql://u:PW@h/d", "db: host=h password=PW", "db: postgres:/u:PW@h/d",
		"db: a\npeers: postgres://u:PW@h/d", "db: a\nlisten: u:PW@h", "db: a\nid_slot: PW",
	} {
		_, err := loadText(t, strings.ReplaceAll(text, "PW", password))
		if err == nil || strings.Contains(err.Error(), password) {
			t.Errorf("%q gave %v", text, err)
		}
	}
}

func TestLoad_FlagsBeatVariablesWhichBeatTheFile(t *testing.T) {
	env := map[string]string{"ROWCAST_NODE": "env", "ROWCAST_HTTP": "81", "ROWCAST_PEERS": "a, UDP://[::1], a:2334",
		"ROWCAST_TABLE": "t*", "ROWCAST_LOG_LEVEL": "DEBUG", "ROWCAST_SECRET_FILE": "secret"}
	c, err := load(t, env, Overrides{Node: "flag", KeepJournalMode: new(false)},
		"etc/c.yaml", "db: app.db\nnode: file\nhttp: 80\npeers: b\nkeep_journal_mode: true\nsecret: "+password,
		"secret", byteOrderMark+testSecret+" \r\n\r\n"+testSecret+"2\n")
	if err != nil {
		t.Fatal(err)
	}
	got := fmt.Sprintln(c.DB, c.Node, c.HTTP, c.Listen, c.Peers, c.Include, c.Log.Level, c.KeepJournalMode, c.Secret.Reveal())
	want := "etc/app.db flag 127.0.0.1:81 :2334 [a:2334 udp://[::1]:2334] [t*] debug false [0123456789abcdef 0123456789abcdef2]\n"
	if got != want {
		t.Errorf("got %swant %s", got, want)
	}
}

func TestLoad_BlamesTheSourceThatWon(t *testing.T) {
	for want, tc := range map[string]struct {
		env   map[string]string
		flags Overrides
	}{
		`--topology: unknown value "fixd"`:          {flags: Overrides{Topology: "fixd"}},
		`ROWCAST_TOPOLOGY: unknown value "fixd"`:    {env: map[string]string{"ROWCAST_TOPOLOGY": "fixd"}},
		"ROWCAST_PROTOCOL_HOP_COUNT: write a whole": {env: map[string]string{"ROWCAST_PROTOCOL_HOP_COUNT": "x"}},
		"ROWCAST_TABLES: tables can be set only":    {env: map[string]string{"ROWCAST_TABLES": "t"}},
		"--secret-file: empty: there is no secret":  {env: map[string]string{"ROWCAST_SECRET": testSecret}, flags: Overrides{SecretFile: "empty"}},
		"--secret-file: noted: a secret file takes": {flags: Overrides{SecretFile: "noted"}},
	} {
		_, err := load(t, tc.env, tc.flags, "c.yaml", "db: a\ntopology: auto", "empty", "\n", "noted", "# the secret of production\n"+testSecret)
		if err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestLoadHTTP_NeedsNoDatabase(t *testing.T) {
	for flag, want := range map[string]string{
		"": "http://127.0.0.1:2335", "9": "http://127.0.0.1:9", "0.0.0.0:9": "http://127.0.0.1:9", "https://a/": "https://a:443",
		"off": "", "a:b": "", "ftp://a": "",
	} {
		if got, err := LoadHTTP("", nil, Overrides{HTTP: flag}); (err != nil) != (want == "") || err == nil && got.URL != want {
			t.Errorf("%q gave %q, %v", flag, got.URL, err)
		}
	}
}

func TestConfig_PrintsNoSecret(t *testing.T) {
	c := Config{DB: "postgres://app:" + password + "@db/shop", Secret: password}
	var out strings.Builder
	for _, value := range []any{c, &c, c.Secret} {
		for _, verb := range []string{"%v", "%+v", "%#v", "%s", "%q", "%d"} {
			fmt.Fprintf(&out, verb, value)
		}
		if err := json.NewEncoder(&out).Encode(value); err != nil {
			t.Fatal(err)
		}
		slog.New(slog.NewTextHandler(&out, nil)).Info("", "value", value)
		slog.New(slog.NewJSONHandler(&out, nil)).Info("", "value", value)
	}
	if strings.Contains(out.String(), password) || !strings.Contains(out.String(), "app:xxxxx@db/shop") {
		t.Error(out.String())
	}
}

func TestRedact(t *testing.T) {
	for db, want := range map[string]string{
		"data/app.db":                               "data/app.db",
		"postgres://app@db:5432/shop":               "postgres://app@db:5432/shop",
		"postgres://app:p@ss/w?rd#@db:5432/shop":    "postgres://app:xxxxx@db:5432/shop",
		"postgres://me@corp:pw@db/shop":             "postgres://me@corp:xxxxx@db/shop",
		"postgres://db:1/s?password=a@b&sslmode=on": "postgres://db:1/s?password=xxxxx&sslmode=on",
		"postgres://db/s?a=b&sslpassword=pw":        "postgres://db/s?a=b&sslpassword=xxxxx",
		`host=db password = 'a \' b' user=app`:      "host=db password = xxxxx user=app",
	} {
		if got := Redact(db); got != want {
			t.Errorf("Redact(%q) = %q, want %q", db, got, want)
		}
	}
}

func TestNewSecret(t *testing.T) {
	a, b := NewSecret(), NewSecret()
	if err := (Config{DB: "a", Secret: a}).Validate(); err != nil || a == b {
		t.Errorf("error %v; the same twice: %v", err, a == b)
	}
}
