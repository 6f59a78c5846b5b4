package header

import "softwired/rules"

// IPv4 sizes and flags (RFC 791).
const (
	IPv4Len    = 20
	IPv4MinMTU = 68

	FlagDF     = 0x4000
	FlagMF     = 0x2000
	OffsetMask = 0x1fff
)

const (
	optionEnd         = 0
	optionNop         = 1
	optionLooseRoute  = 131
	optionStrictRoute = 137
	optionCopied      = 0x80
)

// IPv4 is a packet.
type IPv4 []byte

func (h IPv4) Len() int        { return int(h[0]&15) * 4 }
func (h IPv4) TOS() uint8      { return h[1] }
func (h IPv4) TotalLen() int   { return int(be.Uint16(h[2:])) }
func (h IPv4) ID() uint16      { return be.Uint16(h[4:]) }
func (h IPv4) Flags() uint16   { return be.Uint16(h[6:]) } // with the fragment offset
func (h IPv4) TTL() uint8      { return h[8] }
func (h IPv4) Proto() uint8    { return h[9] }
func (h IPv4) Src() rules.Addr { return rules.Addr{Lo: uint64(be.Uint32(h[12:]))} }
func (h IPv4) Dst() rules.Addr { return rules.Addr{Lo: uint64(be.Uint32(h[16:]))} }

func (h IPv4) SetLen(n int)          { h[0] = 4<<4 | uint8(n/4) }
func (h IPv4) SetTOS(tos uint8)      { h[1] = tos }
func (h IPv4) SetTotalLen(n int)     { be.PutUint16(h[2:], uint16(n)) }
func (h IPv4) SetID(id uint16)       { be.PutUint16(h[4:], id) }
func (h IPv4) SetFlags(flags uint16) { be.PutUint16(h[6:], flags) }
func (h IPv4) SetTTL(ttl uint8)      { h[8] = ttl }

func (h IPv4) sum() Sum {
	fixed := (*[IPv4Len]byte)(h)
	s := Sum(be.Uint64(fixed[:])).Add(be.Uint64(fixed[8:])).Add(uint64(be.Uint32(fixed[16:])))
	if h.Len() > IPv4Len {
		s = s.Bytes(h[IPv4Len:h.Len()])
	}
	return s
}

// Seal sets the header checksum, after any other change.
func (h IPv4) Seal() {
	be.PutUint16(h[10:], 0)
	be.PutUint16(h[10:], h.sum().Checksum())
}

// options visits each option but the padding, and stops at one that is malformed.
func (h IPv4) options(yield func([]byte) bool) {
	for rest := h[IPv4Len:h.Len()]; len(rest) > 1 && rest[0] != optionEnd; {
		if rest[0] == optionNop {
			rest = rest[1:]
			continue
		}
		n := int(rest[1])
		if n < 2 || n > len(rest) || !yield(rest[:n]) {
			return
		}
		rest = rest[n:]
	}
}

// SourceRouted reports whether h has a source route with hops still to visit.
func (h IPv4) SourceRouted() bool {
	for o := range h.options {
		if (o[0] == optionLooseRoute || o[0] == optionStrictRoute) && len(o) > 2 && int(o[2]) <= len(o) {
			return true
		}
	}
	return false
}

// AppendCopiedOptions appends the options that every fragment repeats, padded to whole words.
func (h IPv4) AppendCopiedOptions(b []byte) []byte {
	start := len(b)
	for o := range h.options {
		if o[0]&optionCopied != 0 {
			b = append(b, o...)
		}
	}
	for (len(b)-start)%4 != 0 {
		b = append(b, optionEnd)
	}
	return b
}
