package fragment

import (
	"iter"

	"softwired/relay/internal/header"
)

// Cut builds in buf the fragment of p whose payload starts at byte from, as out, and returns where
// the next one starts. It has at most size bytes in all. p may be a fragment itself. In IPv6 it
// takes its ID from p, and keeps no extension headers.
func Cut(out *header.Packet, buf []byte, p *header.Packet, from, size int) (next int) {
	h := p.IP
	h.HasID, h.Offset = h.V6, h.Offset+from

	var room [40]byte
	options := room[:0]
	if !p.V6 && from == 0 {
		options = p.Bytes[header.IPv4Len:p.HeaderLen()]
	} else if !p.V6 {
		options = header.IPv4(p.Bytes).AppendCopiedOptions(options)
	}

	h.PayloadLen = len(p.Payload) - from
	if fits := size - h.Len() - len(options); h.PayloadLen > fits {
		h.PayloadLen, h.More = max(fits&^7, min(8, h.PayloadLen)), true
	}
	next = from + h.PayloadLen
	if next == len(p.Payload) {
		h.More = p.More
	}
	build(out, append(append(h.Append(buf[:0]), options...), p.Payload[from:next]...), &h, len(options))
	return next
}

// build makes b the packet out. It starts with h, then has this many bytes of IPv4 options, which
// h knows nothing of.
func build(out *header.Packet, b []byte, h *header.IP, options int) {
	out.Set(h, b)
	if options > 0 {
		v4 := header.IPv4(b)
		v4.SetLen(header.IPv4Len + options)
		v4.SetTotalLen(len(b))
		v4.Seal()
		out.Payload = out.Payload[options:]
	}
}

// A Stage is a packet that is built, and the memory for it.
type Stage struct {
	header.Packet
	Buf []byte
}

// Pieces yields p, or if it is longer than size, its fragments, each built in st.
func Pieces(p *header.Packet, st *Stage, size int) iter.Seq[*header.Packet] {
	return func(yield func(*header.Packet) bool) {
		if len(p.Bytes) <= size {
			yield(p)
			return
		}
		for from, more := 0, true; from < len(p.Payload) && more; {
			from = Cut(&st.Packet, st.Buf, p, from, size)
			more = yield(&st.Packet)
		}
	}
}
