package fragment

// copyCold is copy to a cell, around the caches. It copies whole lines, and returns how many bytes that was.
//
//go:noescape
func copyCold(to *[cellSize]byte, from []byte) int
