//go:build !linux

package pgserver

import "syscall"

// dieWithParent does nothing here: it needs Linux's parent-death signal.
func dieWithParent(*syscall.SysProcAttr) {}
