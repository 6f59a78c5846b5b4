//go:build linux

package load

import (
	"encoding/binary"
	"slices"
	"time"

	"softwired/internal/tools/craft"
	"softwired/internal/tools/traffic"
	"softwired/pktio"
)

// A test frame's payload ends in a tag, which no relay changes:
//
//	| magic: 1 | side: 1 | length: 2 | flow: 4 | time: 6 | balance: 2 |
//
// It names the side that the frame was sent to, the length that it should come back with, and its flow.
// The balance makes the last eight bytes add up to zero, so a time can be written without a new UDP checksum.
const (
	tagMagic, tagSide, tagLength, tagFlow, tagTime, tagLen = 0, 1, 2, 4, 8, 16

	magic    = 0xb7
	timeBits = 48
)

var be = binary.BigEndian

func writeTime(tag []byte, now time.Duration) {
	t := uint64(now) & (1<<timeBits - 1)
	sum := t>>32 + t>>16&0xffff + t&0xffff
	sum = sum>>16 + sum&0xffff
	sum = sum>>16 + sum&0xffff
	be.PutUint64(tag[tagTime:], t<<16|^sum&0xffff)
}

func age(tag []byte, now time.Duration) time.Duration {
	return (now - time.Duration(be.Uint64(tag[tagTime:])>>16)) & (1<<timeBits - 1)
}

// FrameOverhead is an Ethernet header and its checksum. A frame's size is counted with both, and with no VLAN tag.
const FrameOverhead = 18

// SmallestFrame returns the size of the smallest frame of a flow that has room for the tag.
func SmallestFrame(f *traffic.Flow) int {
	const payload = 18 // fills 64 bytes with IPv4, and the 84 of RFC 8219, 5.1.1 with IPv6
	return FrameOverhead + f.HeaderLen() + payload
}

// Traffic is a frame of each flow in each direction, ready to be sent.
type Traffic struct {
	flows []traffic.Flow
	sizes []int

	streams [][2]stream // of each worker, by the side that they are sent to
	// The mean lengths of the frames that go to each side, as they are sent and as they come back.
	sentLen, returnedLen [2]float64
}

// A stream is the frames that one worker sends to one side, over and over.
type stream struct {
	arena  []byte
	extras []pktio.Extra
}

// exchange returns the packet of a flow that goes to a side, and what the relay should make of it.
func (t *Traffic) exchange(flow int, side pktio.Port, returnedLen int) traffic.Exchange {
	f := &t.flows[flow]
	size := max(t.sizes[flow%len(t.sizes)], SmallestFrame(f))
	payload := make([]byte, size-FrameOverhead-f.HeaderLen())
	tag := payload[len(payload)-tagLen:]
	tag[tagMagic] = magic
	tag[tagSide] = byte(side)
	be.PutUint16(tag[tagLength:], uint16(returnedLen))
	be.PutUint32(tag[tagFlow:], uint32(flow))
	if side == pktio.Internet {
		return f.DownWith(payload)
	}
	return f.UpWith(payload)
}

func opposite(side pktio.Port) pktio.Port { return pktio.Internet + pktio.Access - side }

// Prepare makes traffic whose frames on the internet's side take these sizes in turn.
func (t *Tester) Prepare(flows []traffic.Flow, sizes []int) *Traffic {
	// Every worker needs a flow, and each size its share.
	round := len(t.workers) * len(sizes)
	count := (len(flows) + round - 1) / round * round
	flows = slices.Repeat(flows, (count+len(flows)-1)/len(flows))[:count]

	made := &Traffic{flows: flows, sizes: sizes, streams: make([][2]stream, len(t.workers))}
	for i, side := range sides {
		there := t.router(side).toRelay()
		back := t.router(opposite(side)).toRelay()
		for flow := range flows {
			returnedLen := len(back.Frame(made.exchange(flow, side, 0).Out))
			frame := there.Frame(made.exchange(flow, side, returnedLen).In)
			made.streams[flow*len(t.workers)/count][i].add(frame, side)
			made.sentLen[i] += float64(len(frame)) / float64(count)
			made.returnedLen[i] += float64(returnedLen) / float64(count)
		}
	}
	for i := range made.streams {
		for j := range sides {
			made.streams[i][j].wrap()
		}
	}
	return made
}

// Replay makes traffic of any frames, for each side. They have no tags, so a trial of it needs a Check, and no times.
func (t *Tester) Replay(frames [2][][]byte) *Traffic {
	var streams [2]stream
	for i, side := range sides {
		for _, frame := range frames[i] {
			streams[i].add(frame, side)
		}
		streams[i].wrap()
	}
	return &Traffic{streams: slices.Repeat([][2]stream{streams}, len(t.workers))}
}

// LinkTo returns the number of the tester's link to a side.
func LinkTo(side pktio.Port) int { return 1 + slices.Index(sides[:], side) }

func (s *stream) add(frame []byte, side pktio.Port) {
	s.extras = append(s.extras, pktio.Extra{
		Offset: uint32(len(s.arena)), Len: uint16(len(frame)), Weight: 1, Out: side, Link: uint8(LinkTo(side)),
	})
	s.arena = append(s.arena, frame...)
}

// wrap repeats the first frames after the last, so that a batch can start at any frame.
func (s *stream) wrap() {
	for i := range maxBatch {
		s.extras = append(s.extras, s.extras[i])
	}
}

// Overhead returns how much longer a flow's packets are on the access side.
func Overhead(f *traffic.Flow) int {
	x := f.Down(0)
	return len(x.Out) - len(x.In)
}

// padded returns a frame that is no shorter than Ethernet allows.
func padded(frame []byte) []byte { return append(frame, make([]byte, max(60-len(frame), 0))...) }

// packetIn returns the IP packet in a frame, without any padding, or nil.
func packetIn(frame []byte) []byte {
	_, _, packet := craft.Unframe(frame)
	switch {
	case len(packet) >= 20 && packet[0]>>4 == 4:
		return packet[:min(int(be.Uint16(packet[2:])), len(packet))]
	case len(packet) >= 40 && packet[0]>>4 == 6:
		return packet[:min(40+int(be.Uint16(packet[4:])), len(packet))]
	}
	return nil
}
