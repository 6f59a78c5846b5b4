//go:build !amd64

package fast

var tuned *loops
