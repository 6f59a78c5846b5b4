//go:build linux && !amd64

package memif

func prefetchToWrite(*byte) {}
