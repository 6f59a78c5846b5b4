//go:build !amd64

package fragment

func copyCold(*[cellSize]byte, []byte) int { return 0 }
