//go:build linux

package main

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The rig is the server of two memif links (version 2.0), and the forwarder their client.

var le = binary.LittleEndian

// The control messages.
const (
	ack = iota + 1
	hello
	identify
	addRegion
	addRing
	connect
	connected

	messageLen = 128
)

// ringLog2 is the driver's default: a quarter of the slots that the relay asks of a NIC.
const ringLog2 = 10

// A ring is the shared header of a queue. Its counters are 16 bits wide, and read here with their neighbours.
type ring struct {
	_            uint32
	flagsAndHead atomic.Uint32
	_            [56]byte
	tail         atomic.Uint32
	_            [60]byte
	slots        [1 << ringLog2]descriptor
}

type descriptor struct {
	flags, region     uint16
	length, offset, _ uint32
}

func (r *ring) head() uint16 { return uint16(r.flagsAndHead.Load() >> 16) }

func (r *ring) slot(n uint16) *descriptor { return &r.slots[n%(1<<ringLog2)] }

// regions are the memory that a forwarder shares. The first has a link's rings. If the driver copies, it has the
// link's buffers too. If not, the others are DPDK's own memory, and are the same for both links.
type regions [256][]byte

// A link is one connected memif. The forwarder moves the head of both rings, and the rig the tail.
type link struct {
	conn    *net.UnixConn
	regions regions
	mapped  [][]byte // the regions that it did not get from the other link
	in, out *ring    // of the forwarder
}

func (l *link) buffer(d *descriptor) []byte { return l.regions[uint8(d.region)][d.offset:] }

func (l *link) close() {
	l.conn.Close()
	for _, region := range l.mapped {
		_ = unix.Munmap(region)
	}
}

// lendingFlag is the EAL argument without which DPDK cannot share its buffers.
const lendingFlag = "--single-file-segments"

func (r *rig) device(id int) string {
	const pattern = "net_memif%d,role=client,id=%[1]d,socket=%s,socket-abstract=no,rsize=%d"
	spec := fmt.Sprintf(pattern, id, r.memifSocket(), ringLog2)
	if r.copies {
		return spec
	}
	return spec + ",zero-copy=yes"
}

// accept waits for the forwarder to bring up a link, and returns it with its ID.
// It keeps in buffers the regions that the forwarder's next link will use too.
func accept(listener *net.UnixListener, buffers *regions) (l *link, id int, err error) {
	l = &link{}
	if l.conn, err = listener.AcceptUnix(); err != nil {
		return nil, 0, err
	}
	_ = l.conn.SetDeadline(time.Now().Add(10 * time.Second))
	const version, nameLen = 0x200, 32
	answer := make([]byte, 2+nameLen)
	copy(answer, "\x02\x00bench")
	for _, limit := range []uint16{version, version, uint16(len(l.regions) - 1), 1, 1, ringLog2} {
		answer = le.AppendUint16(answer, limit)
	}
	for {
		if _, err := l.conn.Write(append(answer, make([]byte, messageLen-len(answer))...)); err != nil ||
			answer[0] == connected {
			return l, id, err
		}
		kind, body, fd, err := l.receive()
		answer = []byte{ack}
		switch {
		case err != nil:
		case kind == identify:
			id = int(le.Uint32(body[2:]) & 1)
		case kind == addRegion:
			err = l.addRegion(body[0], fd, int(le.Uint64(body[2:])), buffers)
		case kind == addRing:
			l.addRing(le.Uint16(body)&1 != 0,
				(*ring)(unsafe.Pointer(&l.regions[body[4]][le.Uint32(body[6:])])))
		case kind == connect:
			answer[0] = connected
		default:
			err = errors.New("the forwarder took the link down")
		}
		_ = unix.Close(fd)
		if err != nil {
			l.close()
			return nil, 0, err
		}
	}
}

// addRegion maps a region, unless the other link has it. For that one DPDK 22.11 sends the wrong file.
func (l *link) addRegion(index uint8, fd, size int, buffers *regions) error {
	if index > 0 && buffers[index] != nil {
		l.regions[index] = buffers[index]
		return nil
	}
	region, err := unix.Mmap(fd, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return err
	}
	l.mapped = append(l.mapped, region)
	l.regions[index] = region
	buffers[index] = region
	return nil
}

func (l *link) addRing(fromClient bool, r *ring) {
	const noInterrupts = 1
	if fromClient {
		l.out = r
		r.flagsAndHead.Or(noInterrupts)
	} else {
		l.in = r
	}
}

func (l *link) receive() (kind uint16, body []byte, fd int, err error) {
	message, control := make([]byte, messageLen), make([]byte, 128)
	_, n, _, _, err := l.conn.ReadMsgUnix(message, control)
	extras, _ := unix.ParseSocketControlMessage(control[:max(n, 0)])
	fd = -1
	for _, extra := range extras {
		if fds, _ := unix.ParseUnixRights(&extra); len(fds) > 0 {
			fd = fds[0]
		}
	}
	return le.Uint16(message), message[2:], fd, err
}
