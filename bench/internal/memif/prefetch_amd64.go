//go:build linux

package memif

// prefetchToWrite takes a frame's first lines back from the forwarder's core. Without it the
// generator would be slower than the wire.
//
//go:noescape
func prefetchToWrite(frame *byte)
