//go:build !linux

package lab

import "syscall"

// dieWithParent does nothing here: it needs Linux's parent-death signal.
func dieWithParent() *syscall.SysProcAttr { return nil }

// liveUsage knows nothing here: it needs /proc.
func liveUsage(int) Usage { return Usage{} }
