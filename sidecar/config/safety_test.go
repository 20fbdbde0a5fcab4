package config

import (
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
)

func TestPasswordReachesTheDriverWholeOrIsRefused(t *testing.T) {
	for _, secret := range []string{"Head@Tail", "Head@Mid@Tail", "Head?Tail", "Head#Tail", "Head:Tail", "Head@Mid?x=Tail", "Head&pwd=Tail", "Head/Tail", "Head@Mid/Tail", "12/Tail"} {
		url := "postgres://app:" + secret + "@127.0.0.1:1/shop?application_name=a@b"
		c, err := Config{DB: url}.Resolve()
		shown := Redact(url) + c.RedactedDB()
		if (err != nil) != strings.Contains(secret, "/") {
			t.Fatalf("%s: %v", secret, err)
		}
		if err != nil {
			shown += err.Error()
		} else if parsed, err := pgx.ParseConfig(c.DB); err != nil || parsed.Password != secret || parsed.Host != "127.0.0.1" {
			t.Errorf("the driver reads %s as %+v, %v", secret, parsed, err)
		}
		if strings.Contains(shown, "Head") || strings.Contains(shown, "Tail") {
			t.Errorf("%s shows in %s", secret, shown)
		}
	}
}

func TestOtherConnectionStringsAreNoPaths(t *testing.T) {
	for _, db := range []string{"sslmode=disable password=Head&Tail", "Server=h;Password=Head Tail", "Database=d;Pwd=Tail", "app:Tail@tcp(h)/d", "app:Head/Tail@h/d", "connect_timeout=1 password='Head''Tail'"} {
		if err := (Config{DB: db}).Validate(); err == nil || strings.Contains(err.Error()+Redact(db), "Tail") {
			t.Errorf("%s gives %v, and is shown as %s", db, err, Redact(db))
		}
	}
	if got := Redact("postgres://h/d?password=Head&Tail=1&sslmode=on"); got != "postgres://h/d?password=xxxxx&sslmode=on" {
		t.Errorf("shown as %s", got)
	}
}

func TestCommentIsNoSecret(t *testing.T) {
	for _, comment := range []string{"#my cluster secret", "#production-cluster-secret", "  # my cluster secret", "// my cluster secret", ";my cluster secret",
		"-- my cluster secret", "REM my cluster secret", "====================", "The cluster's secret:"} {
		text := comment + "\n" + testSecret
		_, fromFile := load(t, nil, Overrides{DB: "a.db", SecretFile: "secret"}, "c.yaml", "", "secret", text)
		for _, err := range []error{fromFile, Config{DB: "a", Secret: Secret(text)}.Validate(), Config{DB: "a", HTTPToken: Secret(text)}.Validate()} {
			if err == nil || !strings.Contains(err.Error(), "no comments") {
				t.Errorf("%q gives %v", comment, err)
			}
		}
	}
	for _, secret := range []Secret{"#" + testSecret, "//" + testSecret + "\n" + testSecret, "correct horse battery staple"} {
		if err := (Config{DB: "a", Secret: secret}).Validate(); err != nil {
			t.Errorf("%q gives %v", string(secret), err)
		}
	}
}

// The test finds the settings by their type, so that it covers one that is added later.
func TestEveryTimeHasAFloor(t *testing.T) {
	sample := Config{Tables: map[string]Table{"t": {}}, Queries: map[string]Query{"q": {}}}
	walk(reflect.ValueOf(sample), "", func(key string, value reflect.Value) {
		if value.Type() != reflect.TypeFor[time.Duration]() {
			return
		}
		parts := strings.Split(key, ".")
		needs := map[string]string{"tables": "strategy: auto, ", "queries": "sql: select 1, "}[parts[0]]
		if needs != "" {
			parts[2] = needs + parts[2]
		}
		for text, valid := range map[string]bool{"999us": false, "1m": true} {
			_, err := loadText(t, "db: a\n"+strings.Join(parts, ": {")+": "+text+strings.Repeat("}", len(parts)-1))
			if (err == nil) != valid || !valid && !strings.Contains(err.Error(), key) {
				t.Errorf("%s: %s gives %v", key, text, err)
			}
		}
	})
}
