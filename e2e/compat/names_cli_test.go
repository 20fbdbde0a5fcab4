package compat

import (
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
)

func commands(t *testing.T, b build) []string {
	return slices.Collect(maps.Keys(helpPages(t, b)))
}

// flagLine matches a flag in a help page: its short form, its long form, and the name of its value.
var flagLine = regexp.MustCompile(`(?m)^  (?:(-\w),|   ) (--[\w-]+)( \S+)?`)

func flags(t *testing.T, b build) (names []string) {
	for command, page := range helpPages(t, b) {
		_, section, _ := strings.Cut(page, "\nFlags:\n")
		for _, match := range flagLine.FindAllStringSubmatch(section, -1) {
			name := command + " " + match[2]
			if match[3] != "" {
				name += " VALUE"
			}
			names = append(names, name)
			if match[1] != "" {
				names = append(names, name+", as "+match[1])
			}
		}
	}
	return names
}

// helpPages returns the help of a command and of all those below it, by what a user types.
func helpPages(t *testing.T, b build, command ...string) map[string]string {
	page := printed(t, b, slices.Concat(command, []string{"--help"})...)
	name := strings.Join(slices.Concat([]string{"rowcast"}, command), " ")
	pages := map[string]string{name: page}
	// The command help takes the other commands as arguments, and has none of its own.
	if !strings.Contains(page, name+" [command]") || name == "rowcast help" {
		return pages
	}
	// Shell completion lists one subcommand to a line, however the help page arranges them.
	for line := range strings.Lines(printed(t, b, slices.Concat([]string{"__complete"}, command, []string{""})...)) {
		if subcommand, _, described := strings.Cut(line, "\t"); described {
			maps.Copy(pages, helpPages(t, b, slices.Concat(command, []string{subcommand})...))
		}
	}
	return pages
}

func printed(t *testing.T, b build, args ...string) string {
	t.Helper()
	result, err := lab.Run(patient(t), b.program, nil, args...)
	if err != nil || result.Code != 0 {
		t.Fatalf("%s %q: %v, %+v", b.program, args, err, result)
	}
	return result.Stdout
}
