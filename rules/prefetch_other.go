//go:build !amd64

package rules

// prefetch changes no result, so its portable twin may do nothing.
func prefetch([]slot, []Query) {}
