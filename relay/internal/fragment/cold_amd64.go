package fragment

import "golang.org/x/sys/cpu"

// copyCold is copy to a cell, around the caches. It copies whole lines, and returns how many bytes that was.
func copyCold(to *[cellSize]byte, from []byte) int {
	if !cpu.X86.HasAVX {
		return 0
	}
	return copyColdAVX(to, from)
}

// copyColdAVX needs cells on a multiple of 32 bytes. Their array is large, and so starts a page.
//
//go:noescape
func copyColdAVX(to *[cellSize]byte, from []byte) int
