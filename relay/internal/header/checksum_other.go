//go:build !amd64

package header

const hasVectors = false

func sumVectors([]byte) uint64 { panic("this machine has no vector checksum") }
