package config

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// Window is a time in which a peer or a table replicates. Outside all of its
// windows it is held back.
type Window struct {
	// Peer is a member's name or a glob, and Table a table's. One of them is set.
	Peer  string `yaml:"peer"`
	Table string `yaml:"table"`
	// Cron says when the window opens, and Duration for how long.
	Cron     string        `yaml:"cron"`
	Duration time.Duration `yaml:"duration"`
}

// HasPeer reports whether the window is for the member of that name.
//
// Deprecated: This was exported by accident. A node applies its windows itself.
func (w Window) HasPeer(name string) bool {
	matched, _ := matchGlob(strings.ToLower(w.Peer), strings.ToLower(name)) // Validate reports a malformed one
	return w.Peer != "" && (matched || strings.EqualFold(w.Peer, name))
}

// HasTable reports whether the window is for the table of that name.
//
// Deprecated: This was exported by accident. A node applies its windows itself.
func (w Window) HasTable(name string) bool { return w.Table != "" && matchAny([]string{w.Table}, name) }

func tidyWindows(windows []Window) []Window {
	windows = slices.Clone(windows)
	for i := range windows {
		windows[i].Cron = tidySchedule(windows[i].Cron)
	}
	return windows
}

func checkWindows(windows []Window) error {
	for i, w := range windows {
		if err := w.check(); err != nil {
			return blame(fmt.Sprintf("schedule.windows.%d", i+1), err)
		}
	}
	return nil
}

func (w Window) check() error {
	switch {
	case (w.Peer == "") == (w.Table == ""):
		return errors.New(`a window is for either a peer or a table, as in {peer: ship, cron: "0 2 * * *", duration: 1h}`)
	case w.Cron == "" || w.Cron == Off || strings.Contains(w.Cron, "@every"):
		return errors.New(`give the times of day at which the window opens, as in cron: "0 2 * * *"`)
	case w.Duration < time.Second:
		return errors.New("give the window a duration of a second or more, as in duration: 1h")
	}
	return cmp.Or(checkPatterns([]string{w.Peer + w.Table}), checkSchedule(w.Cron))
}
