//go:build linux

// Package memif is the server's end of a memif link (version 2.0), whose client is a forwarder on the same machine.
// It writes straight into the forwarder's buffers, as a NIC does, where DPDK's own driver would copy each frame twice.
package memif

import (
	"net"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

const (
	// RingLog2 is the drivers' default: a quarter of the slots that the relay asks of a NIC.
	RingLog2 = 10
	// RingSize is how many frames a ring holds.
	RingSize = 1 << RingLog2
	// MaxFrame is what a forwarder's buffer is sure to hold.
	MaxFrame = 2048
)

// A ring is the shared header of a queue. Its counters are 16 bits wide, and read here with their neighbours.
type ring struct {
	_            uint32
	flagsAndHead atomic.Uint32
	_            [56]byte
	tail         atomic.Uint32
	_            [60]byte
	slots        [RingSize]descriptor
}

type descriptor struct {
	flags, region     uint16
	length, offset, _ uint32
}

func (r *ring) head() uint16 { return uint16(r.flagsAndHead.Load() >> 16) }

func (r *ring) slot(n uint16) *descriptor { return &r.slots[n%RingSize] }

// regions are the memory that a forwarder shares. The first has a link's rings. If the driver copies, it has the
// link's buffers too. If not, the others are DPDK's own memory, and are the same for both links.
type regions [256][]byte

// A Link is one connected memif. The forwarder moves the head of both rings, and the server the tail.
type Link struct {
	conn    *net.UnixConn
	regions regions
	mapped  [][]byte // the regions that it did not get from the other link
	in, out *ring    // of the forwarder

	inTail, outTail uint16
}

func (l *Link) buffer(d *descriptor) []byte { return l.regions[uint8(d.region)][d.offset:] }

// Close takes the link down.
func (l *Link) Close() {
	l.conn.Close()
	for _, region := range l.mapped {
		_ = unix.Munmap(region)
	}
}

// Room returns how many frames the forwarder has room for.
func (l *Link) Room() int { return int(l.in.head() - l.inTail) }

// Reserve returns how many of n frames there is room for. Put that many, and then Flush.
func (l *Link) Reserve(n int) int {
	n = min(n, l.Room())
	for i := range uint16(n) {
		prefetchToWrite(&l.buffer(l.in.slot(l.inTail + i))[0])
	}
	return n
}

// Put copies a frame to the forwarder.
func (l *Link) Put(frame []byte) {
	d := l.in.slot(l.inTail)
	d.length = uint32(copy(l.buffer(d), frame))
	d.flags = 0
	l.inTail++
}

// Flush shows the forwarder what has been put.
func (l *Link) Flush() { l.in.tail.Store(uint32(l.inTail)) }

// Arrived returns how many frames have come from the forwarder, and not been released.
func (l *Link) Arrived() int { return int(l.out.head() - l.outTail) }

// Frame returns one of those.
func (l *Link) Frame(i int) []byte {
	d := l.out.slot(l.outTail + uint16(i))
	return l.buffer(d)[:d.length]
}

// Release gives the first n of them back.
func (l *Link) Release(n int) {
	l.outTail += uint16(n)
	l.out.tail.Store(uint32(l.outTail))
}
