package capture

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"io"
)

const (
	fileHeaderLen, recordHeaderLen = 24, 16

	usualMagic = 0xa1b2c3d4
	// patchedMagic marks the pcap of a FRITZ!Box, and of some old Linux systems. Each record's header has 8 more bytes.
	patchedMagic, patchLen = 0xa1b2cd34, 8
)

// openClassic returns pcap as the library knows it, and the link type, of which that keeps only the lower byte.
func openClassic(in *bufio.Reader) (io.Reader, linkType) {
	header, err := in.Peek(fileHeaderLen)
	if err != nil {
		return in, 0
	}
	var order binary.ByteOrder = le
	if header[0] == usualMagic>>24 {
		order = binary.BigEndian
	}
	link := linkType(order.Uint32(header[20:])) // the bits above are about the frames' checksums
	if order.Uint32(header) != patchedMagic {
		return in, link
	}
	u := &unpatcher{in: in, order: order}
	_, _ = io.CopyN(&u.record, in, fileHeaderLen) // it has been peeked at
	order.PutUint32(u.record.Bytes(), usualMagic)
	return u, link
}

// An unpatcher leaves out those bytes.
type unpatcher struct {
	in     *bufio.Reader
	order  binary.ByteOrder
	record bytes.Buffer // what is left of the one in hand
}

func (u *unpatcher) Read(b []byte) (int, error) {
	if u.record.Len() == 0 {
		var header [recordHeaderLen + patchLen]byte
		if _, err := io.ReadFull(u.in, header[:]); err != nil {
			return 0, err
		}
		u.record.Write(header[:recordHeaderLen])
		// The library reports a record that is too long, or cut off.
		_, _ = io.CopyN(&u.record, u.in, int64(min(u.order.Uint32(header[8:]), snapLength)))
	}
	return u.record.Read(b)
}
