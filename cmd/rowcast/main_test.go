package main

import (
	"strings"
	"testing"

	"github.com/rowcast/rowcast/sidecar/api"
)

func execute(line string) (printed string, err error) {
	var out strings.Builder
	root := rootCommand()
	root.SetArgs(strings.Fields(line))
	root.SetOut(&out)
	err = root.Execute()
	return out.String(), err
}

func TestVersionIsAFlagToo(t *testing.T) {
	for _, line := range []string{"version", "--version"} {
		if got, err := execute(line); err != nil || got != versionLine()+"\n" {
			t.Errorf("rowcast %s printed %q: %v", line, got, err)
		}
	}
}

func TestWrongNumberOfArgumentsShowsTheForm(t *testing.T) {
	for line, want := range map[string]string{
		"conflicts restore":                   "got 0 arguments; the form is: rowcast conflicts restore ID",
		"home stock":                          "got 1 argument; the form is: rowcast home TABLE NODE",
		"config set schedule.audit @every 6h": "got 3 arguments; the form is: rowcast config set KEY VALUE",
	} {
		if _, err := execute(line); err == nil || err.Error() != want {
			t.Errorf("rowcast %s: %v, want %s", line, err, want)
		}
	}
}

func TestSettingsWithNoValueOrSeveralLinesAreLegible(t *testing.T) {
	var out strings.Builder
	query := api.Setting{Key: "sql", Value: "SELECT a\nFROM t", Source: "file"}
	printSettings(&out, []api.Setting{{Key: "peers", Source: "default"}, query})
	printValue(&out, query)
	want := `KEY    VALUE            FROM
peers  -                default
sql    SELECT a FROM t  file
SELECT a
FROM t
`
	if out.String() != want {
		t.Errorf("got:\n%swant:\n%s", &out, want)
	}
}
