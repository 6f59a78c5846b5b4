package policy

import "golang.org/x/sys/cpu"

func sift(m *mesh, keys []Key, caught *[256]bool) bool {
	if cpu.X86.HasAVX {
		return siftAVX(m, keys, caught)
	}
	return siftPortably(m, keys, caught)
}

// siftAVX is siftPortably in a third of the instructions. There must be at most 256 keys.
//
//go:noescape
func siftAVX(m *mesh, keys []Key, caught *[256]bool) bool
