package relay_test

import (
	"unsafe"

	"softwired/pktio"
)

// A load plays frames in a loop, as a driver would: into the same few buffers.
type load struct {
	frames  [][]byte
	at      int
	buffers [pktio.MaxBurst][2048 + 192]byte
	burst   pktio.Burst
}

func newLoad(frames [][]byte) *load {
	return &load{frames: frames, burst: pktio.Burst{
		Frames: make([]pktio.Frame, pktio.MaxBurst), Extras: make([]pktio.Extra, 0, 1<<14), Arena: make([]byte, 0, 4<<20),
	}}
}

func (l *load) next() *pktio.Burst {
	b := &l.burst
	b.Extras, b.Arena = b.Extras[:0], b.Arena[:0]
	for i := range b.Frames {
		data := l.buffers[i][128:]
		b.Frames[i] = pktio.Frame{Data: unsafe.Pointer(&data[0]), Len: uint16(copy(data, l.frames[l.at]))}
		if l.at++; l.at == len(l.frames) {
			l.at = 0
		}
	}
	return b
}
