// Package version says which build this is.
package version

import "runtime/debug"

// Release is the version of the package.
const Release = "0.1.0"

// commit is set by the Makefile.
var commit string

// Commit returns the commit that the program was built from.
func Commit() string {
	if commit != "" {
		return commit
	}
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, setting := range info.Settings {
			if setting.Key == "vcs.revision" {
				return setting.Value
			}
		}
	}
	return "unknown"
}
