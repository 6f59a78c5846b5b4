// Package pktio is how frames pass between ports and the relay: a burst at a time, in flat arrays
// that C and Go read alike.
package pktio

import (
	"time"
	"unsafe"
)

const (
	// MaxBurst is the most frames that a burst holds.
	MaxBurst = 256
	// Headroom is the room in a frame's buffer before its first byte, for longer headers.
	Headroom = 64
	// MinBuffer is how many bytes from a frame's start may be read, however short the frame is.
	MinBuffer = 160
	// MaxLinks is the most links that a relay has.
	MaxLinks = 16
)

// A Port is the side of the relay to which a frame goes.
type Port uint8

// The ports. A frame that is left with Nowhere is freed.
const (
	Nowhere Port = iota
	Internet
	Access
)

// String returns what the config calls the port.
func (p Port) String() string { return [...]string{"nowhere", "internet", "access", "both"}[p&3] }

// A LinkSet has bit n for link n. Links are numbered from 1.
type LinkSet uint32

// OnLink returns the set of just link n.
func OnLink(n int) LinkSet { return 1 << n }

// Has reports whether link n is in the set.
func (s LinkSet) Has(n int) bool { return s>>n&1 != 0 }

// A Frame is an Ethernet frame in a port's own buffer, where it is rewritten.
type Frame struct {
	Data  unsafe.Pointer // the first byte as received
	Len   uint16
	Shift int16 // from Data to the first byte to send
	Out   Port
	Link  uint8 // by which it leaves

	// Worker, if it is not 0, is the number of the worker that is to get the frame as it came. Out is then Nowhere.
	Worker uint16
}

// Bytes returns the frame as it now stands.
func (f *Frame) Bytes() []byte { return unsafe.Slice((*byte)(unsafe.Add(f.Data, f.Shift)), f.Len) }

// An Extra is a frame that the relay built, rather than rewrote.
type Extra struct {
	Offset uint32 // in the burst's Arena
	Len    uint16
	Before uint16 // it leaves ahead of the frame with this index, which keeps flows in order
	Weight uint16 // how many received frames are lost if it cannot be sent
	Out    Port
	Link   uint8 // as in a Frame
}

// A Burst is the frames of one poll, and those made in answer to them.
type Burst struct {
	Frames []Frame
	Extras []Extra
	Arena  []byte
	Links  LinkSet // on which the frames may have come

	// If the device may put the fragments of one datagram on several queues, Workers is how many workers there are,
	// and Worker is the number of this one, from 1. Otherwise both are 0.
	Worker, Workers int
	HandOffs        int // how many of the frames have a Worker
}

// Reset empties b and keeps its memory.
func (b *Burst) Reset() {
	b.Frames = b.Frames[:0]
	b.Extras = b.Extras[:0]
	b.Arena = b.Arena[:0]
	b.Links = 0
	b.Worker, b.Workers = 0, 0
	b.HandOffs = 0
}

// Outgoing visits the frames to send, in order.
func (b *Burst) Outgoing(yield func(Port, []byte) bool) {
	extras := b.Extras
	for i := 0; i <= len(b.Frames); i++ {
		for ; len(extras) > 0 && (int(extras[0].Before) <= i || i == len(b.Frames)); extras = extras[1:] {
			if x := extras[0]; !yield(x.Out, b.Arena[x.Offset:][:x.Len]) {
				return
			}
		}
		if i < len(b.Frames) && b.Frames[i].Out != Nowhere && !yield(b.Frames[i].Out, b.Frames[i].Bytes()) {
			return
		}
	}
}

// Load adds a copy of frame to b, for ports that have no buffers of their own. The copy goes into
// buffer, which is grown if it is too small, and returned for the next use.
func (b *Burst) Load(buffer, frame []byte) []byte {
	if need := Headroom + max(len(frame), MinBuffer); len(buffer) < need {
		buffer = make([]byte, need)
	}
	n := copy(buffer[Headroom:], frame[:min(len(frame), 0xffff)])
	b.Frames = append(b.Frames, Frame{Data: unsafe.Pointer(&buffer[Headroom]), Len: uint16(n)})
	return buffer
}

// Queues are one worker's own way in and out of every device.
type Queues interface {
	// Attach readies the calling thread to use the queues, until Detach.
	Attach() error
	Detach()
	// Devices returns how many there are.
	Devices() int
	// Receive starts a burst with the frames that wait on a device, and sets its Links.
	Receive(device int, b *Burst)
	// Send sends or frees all of b. It returns how many received frames were lost for want of room.
	Send(b *Burst) (lost int)
}

// Rings carry frames between the workers of one relay. Queues whose bursts have Workers must implement this too.
type Rings interface {
	// HandOff passes on the frames of b that have a Worker, before b is sent. It returns how many found no room.
	HandOff(device int, b *Burst) (lost int)
	// TakeOver starts a burst with the frames from a device that other workers have handed to this one.
	TakeOver(device int, b *Burst)
	// Sleep waits until another worker has handed frames to this one, or for so long at most.
	Sleep(most time.Duration)
}
