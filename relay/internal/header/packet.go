package header

import (
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// Headroom is what a buffer needs before a packet, so that the packet can get the most headers
// that the relay ever adds: a link's, a tunnel's and a Fragment header.
const Headroom = LinkRoom + IPv6Len + FragmentLen

// MaxExtensions bounds the work that one packet can ask for. RFC 8200, 4.1, has use for six.
const MaxExtensions = 16

// A Packet is an IP packet of either family, with its headers read. It is rewritten where it lies:
// the payload stays, and new headers grow into the room before it.
//
//	| room | IP headers | payload |
//	0      Start        Body      len(Buf)
type Packet struct {
	IP
	Buf         []byte
	Start, Body int

	SegmentsLeft int  // the offset of that field, if a Routing header has hops still to visit
	Nested       bool // an extension header follows the Fragment header
}

// Bytes returns all of the packet, without link padding.
func (p *Packet) Bytes() []byte { return p.Buf[p.Start:] }

// Size returns the length of Bytes.
func (p *Packet) Size() int { return len(p.Buf) - p.Start }

// Payload returns what follows the IP headers. In a quote, it may be shorter or longer than PayloadLen.
func (p *Packet) Payload() []byte { return p.Buf[p.Body:] }

// HeaderLen returns the length of all IP headers.
func (p *Packet) HeaderLen() int { return p.Body - p.Start }

// Parse reads and checks the packet at start in buf.
func (p *Packet) Parse(buf []byte, start int, v6 bool) verdict.Verdict {
	var v verdict.Verdict
	p.Buf, p.Start = buf, start
	if v6 {
		v = p.parse6(buf[start:])
	} else if v = p.parse4(buf[start:]); v == verdict.OK && IPv4(buf[start:]).sum().Checksum() != 0 {
		v = verdict.BadChecksum
	}
	end := p.Offset + p.PayloadLen
	switch {
	case v != verdict.OK:
		return v
	case p.Body+p.PayloadLen > len(buf):
		return verdict.Truncated
	case p.PayloadLen == 0 && p.IsFragment(), end > MaxLen-IPv4Len && (!v6 || end > MaxLen):
		return verdict.Malformed
	}
	p.Buf = p.Buf[:p.Body+p.PayloadLen]
	return verdict.OK
}

// Upper returns p's protocol and its ports. In IPv6, more extension headers may follow the Fragment header, and the
// first fragment must then have them all, and the header after them too (RFC 7112, 5). isWhole reports whether it has.
func (p *Packet) Upper() (proto uint8, src, dst int, isWhole bool) {
	upper := *p
	for n := 0; p.V6 && p.Offset == 0 && IsExtension(upper.Proto); n++ {
		rest := upper.Payload()
		if len(rest) < 8 || upper.Proto == ProtoFragment || n == MaxExtensions {
			return upper.Proto, rules.NoPort, rules.NoPort, false
		}
		upper.Proto = rest[0]
		upper.Body = min(upper.Body+8+8*int(rest[1]), len(upper.Buf))
	}
	needed := 0
	switch {
	case upper.Proto == ProtoTCP:
		needed = TCPLen
	case HasPorts(upper.Proto) || upper.IsICMP():
		needed = UDPLen
	}
	src, dst = upper.Ports()
	return upper.Proto, src, dst, len(upper.Payload()) >= needed
}

// LacksUpperHeader reports whether p is a first fragment of IPv6 that leaves its ports to a later one.
func (p *Packet) LacksUpperHeader() bool {
	if !p.V6 || !p.More || p.Offset > 0 {
		return false
	}
	_, _, _, isWhole := p.Upper()
	return !isWhole
}

// ParseQuote reads the packet that an ICMP error quotes, which may end at any point after its headers.
func (p *Packet) ParseQuote(b []byte, v6 bool) verdict.Verdict {
	p.Buf, p.Start = b, 0
	if v6 {
		return p.parse6(b)
	}
	return p.parse4(b)
}

func (p *Packet) parse4(h IPv4) verdict.Verdict {
	switch {
	case len(h) < IPv4Len || len(h) < h.Len():
		return verdict.Truncated
	case h[0]>>4 != 4 || h.Len() < IPv4Len || h.TotalLen() < h.Len():
		return verdict.Malformed
	}
	flags := h.Flags()
	size := h.Len()
	p.V6 = false
	p.HasID = false
	p.SegmentsLeft = 0
	p.Nested = false
	p.Src = h.Src()
	p.Dst = h.Dst()
	p.TOS = h.TOS()
	p.TTL = h.TTL()
	p.Proto = h.Proto()
	p.ID = uint32(h.ID())
	p.DF = flags&FlagDF != 0
	p.More = flags&FlagMF != 0
	p.Offset = int(flags&OffsetMask) * 8
	p.Body = p.Start + size
	p.PayloadLen = h.TotalLen() - size
	return verdict.OK
}

func (p *Packet) parse6(h IPv6) verdict.Verdict {
	if len(h) < IPv6Len {
		return verdict.Truncated
	}
	if h[0]>>4 != 6 {
		return verdict.Malformed
	}
	p.V6 = true
	p.Src = h.Src()
	p.Dst = h.Dst()
	p.TOS = h.TrafficClass()
	p.TTL = h.HopLimit()
	p.Proto = h.NextHeader()
	p.ID = 0
	p.Offset = 0
	p.DF = false
	p.More = false
	p.HasID = false
	p.SegmentsLeft = 0
	p.Nested = false
	// These would pass for IPv4 addresses. The unspecified source is left for neighbour discovery.
	if p.Dst.Is4() || p.Src.Is4() && p.Src != (rules.Addr{}) {
		return verdict.Martian
	}

	at := IPv6Len
	end := IPv6Len + h.PayloadLen()
	for n := 0; IsExtension(p.Proto) && !p.IsFragment(); n++ {
		if at+8 > min(end, len(h)) {
			return verdict.Truncated
		}
		size := 8 + 8*int(h[at+1])
		switch {
		case p.Proto == ProtoFragment && p.HasID, p.Proto == ProtoHopByHop && at > IPv6Len, n == MaxExtensions:
			return verdict.Malformed
		case p.Proto == ProtoFragment:
			f := Fragment(h[at:])
			size = FragmentLen
			p.HasID = true
			p.ID = f.ID()
			p.Offset = f.Offset()
			p.More = f.More()
			p.Nested = IsExtension(h[at]) || h[at] == ProtoAH
		case p.Proto == ProtoRouting && h[at+segmentsLeftOffset] != 0 && p.SegmentsLeft == 0:
			p.SegmentsLeft = at + segmentsLeftOffset
		}
		p.Proto = h[at]
		at += size
	}
	if at > min(end, len(h)) {
		return verdict.Truncated
	}
	p.Body = p.Start + at
	p.PayloadLen = end - at
	return verdict.OK
}

// WriteHeader puts the header that p's fields describe before the payload, in place of those it had.
func (p *Packet) WriteHeader() {
	p.Start = p.Body - p.Len()
	p.SegmentsLeft = 0
	p.Nested = false
	p.put(p.Buf[p.Start:p.Body])
}

// WriteHeaderWith is WriteHeader for an IPv4 packet with options, which may be those that it has.
func (p *Packet) WriteHeaderWith(options []byte) {
	if len(options) == 0 {
		p.WriteHeader()
		return
	}
	p.Start = p.Body - len(options) - IPv4Len
	h := IPv4(p.Bytes())
	copy(h[IPv4Len:], options)
	p.put(h)
	h.SetLen(p.HeaderLen())
	h.SetTotalLen(len(h))
	h.Seal()
}

// Options returns the options of an IPv4 packet.
func (p *Packet) Options() []byte {
	if p.V6 {
		return nil
	}
	return p.Buf[p.Start+IPv4Len : p.Body]
}

// Update writes p's TOS and TTL into its header.
func (p *Packet) Update() {
	if p.V6 {
		IPv6(p.Bytes()).SetTrafficClass(p.TOS)
		IPv6(p.Bytes()).SetHopLimit(p.TTL)
		return
	}
	h := IPv4(p.Bytes())
	h.SetTOS(p.TOS)
	h.SetTTL(p.TTL)
	h.Seal()
}

// IsICMP reports whether p carries the ICMP of its own family.
func (p *Packet) IsICMP() bool {
	return p.Proto == ProtoICMP && !p.V6 || p.Proto == ProtoICMPv6 && p.V6
}

// Message returns p's ICMP message, or nil if p does not start with the header of one.
func (p *Packet) Message() ICMP {
	if !p.IsICMP() || p.Offset > 0 || len(p.Payload()) < ICMPLen {
		return nil
	}
	return p.Payload()
}

// IsError reports whether p is an ICMP error.
func (p *Packet) IsError() bool { return p.IsICMP() && p.isError() }

func (p *Packet) isError() bool {
	m := p.Message()
	return m != nil && m.IsError(p.V6)
}

// MessageSum returns the sum of p's ICMP message, with the pseudo-header that ICMPv6 covers.
func (p *Packet) MessageSum() Sum {
	if p.V6 {
		return Pseudo(p.Src, p.Dst, ProtoICMPv6, len(p.Payload())).Bytes(p.Payload())
	}
	return Sum(0).Bytes(p.Payload())
}

// MayHavePorts reports whether p's protocol has anything that can serve as a port.
func (p *Packet) MayHavePorts() bool { return HasPorts(p.Proto) || p.IsICMP() }

// Ports returns p's ports, or rules.NoPort twice. An echo's identifier is both.
func (p *Packet) Ports() (src, dst int) {
	if p.IsICMP() {
		if m := p.Message(); m != nil && m.IsEcho(p.V6) {
			return int(m.EchoID()), int(m.EchoID())
		}
	} else if b := p.Payload(); HasPorts(p.Proto) && p.Offset == 0 && len(b) >= 4 && p.PayloadLen >= 4 {
		return int(be.Uint16(b)), int(be.Uint16(b[2:]))
	}
	return rules.NoPort, rules.NoPort
}

// FlowPorts returns the ports of p's source and destination. Those of an ICMP error are in its quote,
// the other way round; that is left in quote, and quoted says whether it could be read.
func (p *Packet) FlowPorts(quote *Packet) (src, dst int, quoted bool) {
	if !p.IsError() {
		src, dst = p.Ports()
		return src, dst, false
	}
	body, _, _ := p.Message().Split(p.V6)
	if quote.ParseQuote(body, p.V6) != verdict.OK {
		return rules.NoPort, rules.NoPort, false
	}
	dst, src = quote.Ports()
	return src, dst, true
}
