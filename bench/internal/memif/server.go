//go:build linux

package memif

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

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

// Accept waits for a forwarder to bring up n links, whose IDs count from 0, and returns them in that order.
func Accept(listener *net.UnixListener, n int) ([]*Link, error) {
	links := make([]*Link, n)
	var buffers regions
	for range links {
		l, id, err := accept(listener, &buffers)
		if err == nil && (id >= n || links[id] != nil) {
			l.Close()
			err = fmt.Errorf("the forwarder has a link with id %d; give its links ids from 0 to %d", id, n-1)
		}
		if err != nil {
			CloseAll(links)
			return nil, err
		}
		links[id] = l
	}
	return links, nil
}

// CloseAll closes those of some links that are not nil.
func CloseAll(links []*Link) {
	for _, l := range links {
		if l != nil {
			l.Close()
		}
	}
}

// accept waits for the forwarder to bring up a link, and returns it with its ID.
// It keeps in buffers the regions that the forwarder's next link will use too.
func accept(listener *net.UnixListener, buffers *regions) (l *Link, id int, err error) {
	l = &Link{}
	if l.conn, err = listener.AcceptUnix(); err != nil {
		return nil, 0, err
	}
	_ = l.conn.SetDeadline(time.Now().Add(10 * time.Second))
	const version, nameLen = 0x200, 32
	answer := make([]byte, 2+nameLen)
	copy(answer, "\x02\x00bench")
	for _, limit := range []uint16{version, version, uint16(len(l.regions) - 1), 1, 1, RingLog2} {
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
			id = int(le.Uint32(body[2:]))
		case kind == addRegion:
			err = l.addRegion(body[0], fd, int(le.Uint64(body[2:])), buffers)
		case kind == addRing && body[10] != RingLog2:
			err = fmt.Errorf("the forwarder's rings have %d slots; give them %d", 1<<body[10], RingSize)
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
			l.Close()
			return nil, 0, err
		}
	}
}

// addRegion maps a region, unless the other link has it. For that one DPDK 22.11 sends the wrong file.
func (l *Link) addRegion(index uint8, fd, size int, buffers *regions) error {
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

func (l *Link) addRing(fromClient bool, r *ring) {
	const noInterrupts = 1
	if fromClient {
		l.out = r
		r.flagsAndHead.Or(noInterrupts)
	} else {
		l.in = r
	}
}

func (l *Link) receive() (kind uint16, body []byte, fd int, err error) {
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
