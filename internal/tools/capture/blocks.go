package capture

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
)

// A blockGuard passes pcapng on while its blocks' lengths are sane. The library allocates whatever they claim.
type blockGuard struct {
	in    *bufio.Reader
	order binary.ByteOrder
	left  int // of the block in hand
}

func (g *blockGuard) Read(b []byte) (int, error) {
	if g.left == 0 {
		if err := g.checkNext(); err != nil {
			return 0, err
		}
	}
	n, err := g.in.Read(b[:min(len(b), g.left)])
	g.left -= n
	if err == io.EOF && g.left > 0 {
		err = io.ErrUnexpectedEOF
	}
	return n, err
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
	g.left = int(length)
	return nil
}
