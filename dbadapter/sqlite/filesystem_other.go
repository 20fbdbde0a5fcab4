//go:build !linux

package sqlite

// networkFileSystem can tell only on Linux.
func networkFileSystem(string) string { return "" }
