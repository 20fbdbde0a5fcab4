// Package release says which build of rowcast this is.
package release

import "runtime/debug"

// stamped is set by the linker for packaged builds.
var stamped string

// Version is the release's name, or "devel" for a build from a checkout.
func Version() string {
	if stamped != "" {
		return stamped
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Path == "github.com/rowcast/rowcast" && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}
