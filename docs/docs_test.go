package docs

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
)

// root is the top of the repository, as seen from this package.
const root = ".."

var (
	fencedBlock  = regexp.MustCompile("(?ms)^ *```.*?^ *```")
	heading      = regexp.MustCompile(`(?m)^#+ (.*)$`)
	notInAnchor  = regexp.MustCompile(`[^\pL\pN _-]`)
	link         = regexp.MustCompile(`\]\(([^)\s]+)\)`)
	citedTest    = regexp.MustCompile(`\b(?:Test|Fuzz|Benchmark)[A-Z]\w*`)
	declaredTest = regexp.MustCompile(`(?m)^func ((?:Test|Fuzz|Benchmark)\w+)\(`)
	citedPage    = regexp.MustCompile(`\bdocs/[\w/-]+\.md(?:#[\w-]+)?`)
)

func TestLinksResolve(t *testing.T) {
	for _, page := range pages(t) {
		for _, match := range link.FindAllStringSubmatch(prose(t, page), -1) {
			target := match[1]
			if strings.Contains(target, "://") {
				continue
			}
			if strings.HasPrefix(target, "#") {
				target = filepath.Base(page) + target
			}
			wantTarget(t, page, filepath.Dir(page), target)
		}
	}
}

// Comments, messages and deployment files name pages by their path from the top of the repository.
func TestPagesNamedInCodeExist(t *testing.T) {
	for _, file := range filesUnder(t, root, ".go", ".yaml", ".yml", ".service", ".sql", ".sh") {
		for _, target := range citedPage.FindAllString(read(t, file), -1) {
			wantTarget(t, file, root, target)
		}
	}
}

func TestCitedTestsExist(t *testing.T) {
	declared := map[string]bool{}
	for _, file := range filesUnder(t, root, "_test.go") {
		for _, match := range declaredTest.FindAllStringSubmatch(read(t, file), -1) {
			declared[match[1]] = true
		}
	}
	for _, page := range pages(t) {
		for _, name := range citedTest.FindAllString(read(t, page), -1) {
			if !declared[name] {
				t.Errorf("%s cites %s, but no test has that name", page, name)
			}
		}
	}
}

// wantTarget checks that the file which target names, starting from dir, exists and has the target's anchor.
func wantTarget(t *testing.T, from, dir, target string) {
	t.Helper()
	name, anchor, _ := strings.Cut(target, "#")
	path := filepath.Join(dir, name)
	if _, err := os.Stat(path); err != nil {
		t.Errorf("%s refers to %s, which does not exist", from, target)
		return
	}
	if anchor != "" && !anchors(t, path)[anchor] {
		t.Errorf("%s refers to %s, but that page has no such heading", from, target)
	}
}

// anchors returns the anchors that GitHub gives to a page's headings. It numbers a heading that is repeated.
func anchors(t *testing.T, page string) map[string]bool {
	found := map[string]bool{}
	for _, match := range heading.FindAllStringSubmatch(prose(t, page), -1) {
		base := strings.ReplaceAll(notInAnchor.ReplaceAllString(strings.ToLower(match[1]), ""), " ", "-")
		anchor := base
		for n := 1; found[anchor]; n++ {
			anchor = base + "-" + strconv.Itoa(n)
		}
		found[anchor] = true
	}
	return found
}

func pages(t *testing.T) []string {
	return append(filesUnder(t, ".", ".md"), filepath.Join(root, "README.md"), filepath.Join(root, "CONTRIBUTING.md"))
}

// filesUnder lists the files with one of the suffixes. It leaves out hidden folders and the output of builds.
func filesUnder(t *testing.T, dir string, suffixes ...string) []string {
	t.Helper()
	var files []string
	err := filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if entry.IsDir() && path != dir && (strings.HasPrefix(entry.Name(), ".") || entry.Name() == "dist") {
			return filepath.SkipDir
		}
		for _, suffix := range suffixes {
			if strings.HasSuffix(path, suffix) {
				files = append(files, path)
			}
		}
		return nil
	})
	if err != nil || len(files) == 0 {
		t.Fatalf("found no %v files under %s: %v", suffixes, dir, err)
	}
	return files
}

// prose returns a page without its code blocks, in which "#" starts a comment and not a heading.
func prose(t *testing.T, page string) string {
	return fencedBlock.ReplaceAllString(read(t, page), "")
}

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}
