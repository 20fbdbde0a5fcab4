//go:build unix

package main

import (
	"os"
	"os/exec"
	"syscall"

	"golang.org/x/term"
)

// isolate returns a function that signals a command and all that it has started.
// At a terminal it signals only the command: a group of its own could not read there.
func isolate(child *exec.Cmd) func(syscall.Signal) error {
	if term.IsTerminal(int(os.Stdin.Fd())) {
		return func(s syscall.Signal) error { return child.Process.Signal(s) }
	}
	child.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	return func(s syscall.Signal) error { return syscall.Kill(-child.Process.Pid, s) }
}
