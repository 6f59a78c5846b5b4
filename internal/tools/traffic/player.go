package traffic

import (
	"unsafe"

	"softwired/pktio"
)

// A Player plays frames in a loop, as a driver would: into the same few buffers.
type Player struct {
	buffers [pktio.MaxBurst][2048 + 192]byte // first, so that each starts on a cache line, as an mbuf does
	frames  [][]byte
	at      int
	burst   pktio.Burst
}

// NewPlayer returns a player of frames of up to 2,048 bytes, which come on some links.
func NewPlayer(frames [][]byte, on pktio.LinkSet) *Player {
	return &Player{frames: frames, burst: pktio.Burst{
		Links:  on,
		Frames: make([]pktio.Frame, pktio.MaxBurst),
		Extras: make([]pktio.Extra, 0, 1<<14),
		Arena:  make([]byte, 0, 4<<20),
	}}
}

// Next returns a full burst.
func (p *Player) Next() *pktio.Burst {
	b := &p.burst
	b.Extras, b.Arena = b.Extras[:0], b.Arena[:0]
	for i := range b.Frames {
		data := p.buffers[i][128:]
		b.Frames[i] = pktio.Frame{Data: unsafe.Pointer(&data[0]), Len: uint16(copy(data, p.frames[p.at]))}
		p.at++
		if p.at == len(p.frames) {
			p.at = 0
		}
	}
	return b
}
