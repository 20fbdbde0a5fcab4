// Package samples finds the test data that lives outside the repository, in ../shared.
package samples

import (
	"os"
	"path/filepath"
	"testing"
)

// Path returns the absolute path of a file under ../shared, such as "samples/chinook.db".
// Without the file the test is skipped, or fails if CI is set. Copy the file before writing to it.
func Path(t testing.TB, name string) string {
	t.Helper()
	path := filepath.Join(filepath.Dir(repositoryRoot(t)), "shared", filepath.FromSlash(name))
	if _, err := os.Stat(path); err != nil {
		if os.Getenv("CI") != "" {
			t.Fatalf("CI needs the sample %s: %v", name, err)
		}
		t.Skipf("no sample %s: %v", name, err)
	}
	return path
}

// packageDir is where go test starts the binary. It is read before a test can change directory.
var packageDir, packageDirErr = os.Getwd()

func repositoryRoot(t testing.TB) string {
	t.Helper()
	if packageDirErr != nil {
		t.Fatal(packageDirErr)
	}
	for dir := packageDir; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir
		}
	}
	t.Fatalf("no go.mod in or above %s: run the tests with go test", packageDir)
	return ""
}
