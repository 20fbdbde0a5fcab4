//go:build !unix

package main

import (
	"os/exec"
	"syscall"
)

// isolate returns a function that ends a command, there being no signals to send it.
func isolate(child *exec.Cmd) func(syscall.Signal) error {
	return func(syscall.Signal) error { return child.Process.Kill() }
}
