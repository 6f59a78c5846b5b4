package capture

import (
	"encoding/binary"
	"io"
	"time"
)

var le = binary.LittleEndian

// The numbers of pcapng.
const (
	sectionBlock   = 0x0a0d0d0a
	interfaceBlock = 1
	packetBlock    = 6
	byteOrderMagic = 0x1a2b3c4d

	commentOption = 1
	nameOption    = 2 // of an interface
	flagsOption   = 2 // of a packet
)

// An Annotator writes pcapng with a direction and a comment on each packet, which gopacket cannot.
type Annotator struct {
	w          io.Writer
	interfaces map[string]uint32
}

// NewAnnotator starts a capture.
func NewAnnotator(w io.Writer) (*Annotator, error) {
	const version, unknownLength = 1, ^uint64(0)
	a := &Annotator{w, map[string]uint32{}}
	return a, a.block(sectionBlock,
		le.AppendUint64(le.AppendUint32(le.AppendUint32(nil, byteOrderMagic), version), unknownLength))
}

// Write adds an Ethernet frame that came in or went out of the named interface.
func (a *Annotator) Write(at time.Time, port string, outbound bool, frame []byte, comment string) error {
	id, known := a.interfaces[port]
	if !known {
		const ethernet = 1
		id = uint32(len(a.interfaces))
		a.interfaces[port] = id
		if err := a.block(interfaceBlock,
			option(le.AppendUint32(le.AppendUint32(nil, ethernet), snapLength), nameOption, []byte(port))); err != nil {
			return err
		}
	}
	var body []byte
	micros := uint64(at.UnixMicro())
	direction := uint32(1)
	if outbound {
		direction = 2
	}
	for _, word := range []uint32{id, uint32(micros >> 32), uint32(micros), uint32(len(frame)), uint32(len(frame))} {
		body = le.AppendUint32(body, word)
	}
	body = option(pad(append(body, frame...)), flagsOption, le.AppendUint32(nil, direction))
	return a.block(packetBlock, option(body, commentOption, []byte(comment[:min(len(comment), 1024)])))
}

func (a *Annotator) block(kind uint32, body []byte) error {
	const framing, endOfOptions = 16, 0
	length := uint32(len(body) + framing)
	b := append(le.AppendUint32(le.AppendUint32(nil, kind), length), body...)
	_, err := a.w.Write(le.AppendUint32(le.AppendUint32(b, endOfOptions), length))
	return err
}

func option(b []byte, code uint16, value []byte) []byte {
	return pad(append(le.AppendUint16(le.AppendUint16(b, code), uint16(len(value))), value...))
}

func pad(b []byte) []byte { return append(b, make([]byte, -len(b)&3)...) }
