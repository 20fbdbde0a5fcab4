package compat

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
)

// lostConfigKeys offers the other program each key of the release's Config type.
func lostConfigKeys(t *testing.T, released, other build) []string {
	var keys, known []string
	for _, f := range readTypes(t, filepath.Join(released.tree, "sidecar", "config")).fields("Config", "yaml") {
		keys = append(keys, f.path)
		if knowsKey(t, other, f.path) {
			known = append(known, f.path)
		}
		// Otherwise a program that ignored this part of the file would pass.
		if knowsKey(t, other, f.path+"_misspelled") {
			t.Fatalf("%s does not call %s_misspelled an unknown key, so this test cannot tell which keys it knows", other.program, f.path)
		}
	}
	return missing(t, keys, known)
}

// knowsKey gives a program a file that has only one key, with no value. The command goes no
// further than the file, because it is told of no database.
func knowsKey(t *testing.T, b build, path string) bool {
	text := "null"
	for _, part := range slices.Backward(strings.Split(path, ".")) {
		switch part {
		case anyItem:
			text = "[" + text + "]"
		case anyKey:
			text = "{some_name: " + text + "}"
		default:
			text = "{" + part + ": " + text + "}"
		}
	}
	file := filepath.Join(t.TempDir(), "rowcast.yaml")
	testkit.Check(t, os.WriteFile(file, []byte(text), 0o600))
	result, err := lab.Run(patient(t), b.program, nil, "doctor", "--config", file)
	testkit.Check(t, err)
	return !strings.Contains(result.Stderr, "unknown key")
}
