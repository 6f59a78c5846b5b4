// Package capture reads and writes packet captures.
package capture

import (
	"bufio"
	"bytes"
	"cmp"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"

	"softwired/internal/sys/textfile"
)

const snapLength = 1 << 18

// ErrCutOff is the error of a capture that ends within a packet, as one still being written does.
var ErrCutOff = errors.New("the capture ends in the middle of a packet")

// A Packet is one record, with its link header read.
type Packet struct {
	Time    time.Time
	Frame   []byte // Ethernet
	Bare    bool   // the capture had no MACs, and those in Frame are zero
	Snapped bool   // the capture kept only the start
	Way     Way
}

// A Way is whether the capturing machine received a packet or sent it. A Linux cooked header tells, and pcapng may.
type Way int

// The ways.
const (
	Unmarked Way = iota
	Received
	Sent
)

func wayOf(link linkType, data []byte) Way {
	var kind layers.LinuxSLLPacketType
	switch {
	case link == linkLinuxSLL && len(data) >= sllLen:
		kind = layers.LinuxSLLPacketType(data[1])
	case link == linkLinuxSLL2 && len(data) >= sll2Len:
		kind = layers.LinuxSLLPacketType(data[10])
	default:
		return Unmarked
	}
	if kind == layers.LinuxSLLPacketTypeOutgoing {
		return Sent
	}
	return Received
}

// A Reader reads pcap or pcapng, gzipped or not.
type Reader struct {
	Path  string
	file  *os.File
	count int
	next  func() (record, error)
}

type record struct {
	data []byte
	gopacket.CaptureInfo
	link linkType
	way  Way
}

// Open opens a capture, or for "-", standard input. What is read is also written to progress.
func Open(path string, progress io.Writer) (_ *Reader, err error) {
	file := os.Stdin
	if path == "-" {
		path = "standard input"
	} else if file, err = os.Open(path); err != nil {
		return nil, textfile.Explain(path, err)
	}
	r := &Reader{Path: path, file: file}
	if err := r.start(bufio.NewReaderSize(io.TeeReader(file, progress), 1<<16), false); err != nil {
		file.Close()
		return nil, textfile.Explain(path, err)
	}
	return r, nil
}

func (r *Reader) start(in *bufio.Reader, unpacked bool) (err error) {
	defer recoverFromPanic(&err)
	notCapture := errors.New("it is not a pcap or pcapng capture; make one with tcpdump -w")
	magic, err := in.Peek(4)
	switch {
	case errors.Is(err, io.EOF):
		return notCapture
	case err != nil:
		return err
	case bytes.HasPrefix(magic, []byte{0x1f, 0x8b}):
		plain, err := gzip.NewReader(in)
		if err != nil || unpacked {
			return notCapture
		}
		return r.start(bufio.NewReaderSize(plain, 1<<16), true)
	case string(magic) == "\n\r\r\n":
		guard := &blockGuard{in: in}
		ng, err := pcapgo.NewNgReader(guard, pcapgo.NgReaderOptions{WantMixedLinkType: true})
		if err != nil {
			return notCapture
		}
		r.next = func() (record, error) {
			data, info, err := ng.ZeroCopyReadPacketData()
			if err != nil {
				return record{}, err
			}
			return record{data, info, guard.links[info.InterfaceIndex], guard.way}, nil
		}
		return nil
	}
	plain, link := openClassic(in)
	classic, err := pcapgo.NewReader(plain)
	if err != nil {
		return notCapture
	}
	classic.SetSnaplen(snapLength)
	r.next = func() (record, error) {
		data, info, err := classic.ZeroCopyReadPacketData()
		if errors.Is(err, io.EOF) && info.CaptureLength > 0 {
			err = io.ErrUnexpectedEOF
		}
		return record{data, info, link, Unmarked}, err
	}
	return nil
}

// recoverFromPanic turns the library's panics on damaged pcapng into an error.
func recoverFromPanic(err *error) {
	if cause := recover(); cause != nil {
		*err = fmt.Errorf("a block is damaged (%v)", cause)
	}
}

// Next returns the next packet, or io.EOF. Its Frame is good until the next call.
func (r *Reader) Next() (Packet, error) {
	r.count++
	p, err := r.read()
	switch {
	case err == nil, errors.Is(err, io.EOF):
		return p, err
	case errors.Is(err, io.ErrUnexpectedEOF):
		return p, fmt.Errorf("%s: packet %d: %w", r.Path, r.count, ErrCutOff)
	}
	return p, fmt.Errorf("%s: packet %d: %w; capture it again, or convert it with editcap", r.Path, r.count, err)
}

func (r *Reader) read() (p Packet, err error) {
	defer recoverFromPanic(&err)
	next, err := r.next()
	if err != nil {
		return p, err
	}
	p = Packet{Time: next.Timestamp, Bare: next.link != linkEthernet, Snapped: next.CaptureLength < next.Length}
	p.Way = cmp.Or(next.way, wayOf(next.link, next.data))
	p.Frame, err = ethernet(next.link, next.data)
	return p, err
}

// Close closes the file.
func (r *Reader) Close() { r.file.Close() }

// A linkType is the kind of a capture's frames.
type linkType uint16

const (
	linkEthernet  linkType = 1
	linkRawBSD    linkType = 12
	linkRaw       linkType = 101
	linkLinuxSLL  linkType = 113
	linkIPv4      linkType = 228
	linkIPv6      linkType = 229
	linkLinuxSLL2 linkType = 276
)

// The lengths of the Linux cooked headers.
const sllLen, sll2Len = 16, 20

func ethernet(link linkType, data []byte) ([]byte, error) {
	kind := layers.EthernetTypeIPv4
	switch link {
	case linkEthernet:
		return data, nil
	case linkRaw, linkIPv4, linkIPv6, linkRawBSD:
		if len(data) > 0 && data[0]>>4 == 6 {
			kind = layers.EthernetTypeIPv6
		}
	case linkLinuxSLL:
		if len(data) < sllLen {
			return nil, nil
		}
		kind = layers.EthernetType(binary.BigEndian.Uint16(data[sllLen-2:]))
		data = data[sllLen:]
	case linkLinuxSLL2:
		if len(data) < sll2Len {
			return nil, nil
		}
		kind = layers.EthernetType(binary.BigEndian.Uint16(data))
		data = data[sll2Len:]
	default:
		return nil, fmt.Errorf("its link type %d is not Ethernet, raw IP or Linux cooked", link)
	}
	return append(binary.BigEndian.AppendUint16(make([]byte, 12, 14+len(data)), uint16(kind)), data...), nil
}
