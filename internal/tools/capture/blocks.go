package capture

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

// A blockGuard passes pcapng on while its blocks' lengths are sane, since the library allocates whatever they claim.
// It also notes what the library leaves out: a packet's direction, and the upper byte of its link type.
type blockGuard struct {
	in    *bufio.Reader
	order binary.ByteOrder
	block bytes.Buffer // what is left of the one in hand
	links []linkType   // of each interface
	way   Way          // of the last packet
}

func (g *blockGuard) Read(b []byte) (int, error) {
	if g.block.Len() == 0 {
		if err := g.checkNext(); err != nil {
			return 0, err
		}
	}
	return g.block.Read(b)
}

// take reads a block whole.
func (g *blockGuard) take(kind, length, captured uint32) error {
	const packetHeader, trailer = 28, 4
	if _, err := io.CopyN(&g.block, g.in, int64(length)); errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	} else if err != nil {
		return err
	}
	block := g.block.Bytes()
	g.way = Unmarked
	switch kind {
	case sectionBlock:
		g.links = nil
	case interfaceBlock:
		g.links = append(g.links, linkType(g.order.Uint16(block[8:])))
	case packetBlock:
		g.way = g.wayIn(block[min(packetHeader+(captured+3)&^3, length-trailer) : length-trailer])
	}
	return nil
}

func (g *blockGuard) wayIn(options []byte) Way {
	for len(options) >= 8 {
		if g.order.Uint16(options) == flagsOption {
			return [4]Way{1: Received, 2: Sent}[g.order.Uint32(options[4:])&3]
		}
		options = options[min(4+(int(g.order.Uint16(options[2:]))+3)&^3, len(options)):]
	}
	return Unmarked
}

func (g *blockGuard) checkNext() error {
	const shortest, longest, oldPacketBlock, simplePacketBlock = 12, 16 << 20, 2, 3
	head, err := g.in.Peek(24)
	switch {
	case len(head) == 0:
		return err
	case len(head) < shortest:
		return io.ErrUnexpectedEOF
	case le.Uint32(head) == sectionBlock:
		g.order = binary.BigEndian
		if le.Uint32(head[8:]) == byteOrderMagic {
			g.order = le
		}
	}
	kind := g.order.Uint32(head)
	length := g.order.Uint32(head[4:])
	captured := uint32(0)
	if (kind == packetBlock || kind == oldPacketBlock) && len(head) == 24 {
		captured = g.order.Uint32(head[20:])
	} else if kind == simplePacketBlock {
		captured = g.order.Uint32(head[8:])
	}
	overflows := kind != simplePacketBlock && captured > 0 && captured+32 > length
	switch {
	case captured > snapLength:
		return fmt.Errorf("it claims %d bytes, and the most is %d", captured, snapLength)
	case length < shortest || length > longest || length%4 != 0 || overflows:
		return fmt.Errorf("a block claims %d bytes, which cannot be", length)
	}
	return g.take(kind, length, captured)
}
