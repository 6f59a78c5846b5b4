//go:build !amd64

package fast

var assemblyLoops *loops
