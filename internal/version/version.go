// Package version names this build.
package version

import "runtime/debug"

// stamp is set by the linker in a release.
var stamp string

// String returns the release, or else what Go knows of the module's version.
func String() string {
	if stamp != "" {
		return stamp
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "dev"
}

// UserAgent is what Keyrelay's own requests carry.
var UserAgent = "keyrelay/" + String()
