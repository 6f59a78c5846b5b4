package header

import (
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// A Packet is an IP packet of either family, with its headers read.
type Packet struct {
	IP
	Bytes   []byte // all of it, without link padding
	Payload []byte // in a quote, it may be shorter or longer than PayloadLen

	SegmentsLeft int  // the offset of that field, if a Routing header has hops still to visit
	Nested       bool // an extension header follows the Fragment header
}

// HeaderLen returns the length of all IP headers.
func (p *Packet) HeaderLen() int { return len(p.Bytes) - len(p.Payload) }

// Parse reads and checks the packet at the start of b.
func (p *Packet) Parse(b []byte, v6 bool) verdict.Verdict {
	if v := p.ParseQuote(b, v6); v != verdict.OK {
		return v
	}
	switch {
	case !v6 && IPv4(b).sum().Checksum() != 0:
		return verdict.BadChecksum
	case p.PayloadLen > len(p.Payload):
		return verdict.Truncated
	case p.IsFragment() && p.PayloadLen == 0, p.Offset+p.PayloadLen > MaxLen, !v6 && p.Offset+p.PayloadLen+IPv4Len > MaxLen:
		return verdict.Malformed
	}
	p.Bytes, p.Payload = b[:p.HeaderLen()+p.PayloadLen], p.Payload[:p.PayloadLen]
	return verdict.OK
}

// ParseQuote reads the packet that an ICMP error quotes, which may end at any point after its headers.
func (p *Packet) ParseQuote(b []byte, v6 bool) verdict.Verdict {
	*p = Packet{}
	p.Bytes = b
	if v6 {
		return p.parse6(b)
	}
	h := IPv4(b)
	switch {
	case len(h) < IPv4Len || len(h) < h.Len():
		return verdict.Truncated
	case h[0]>>4 != 4 || h.Len() < IPv4Len || h.TotalLen() < h.Len():
		return verdict.Malformed
	}
	flags := h.Flags()
	p.Src, p.Dst, p.TOS, p.TTL, p.Proto = h.Src(), h.Dst(), h.TOS(), h.TTL(), h.Proto()
	p.ID, p.DF, p.More, p.Offset = uint32(h.ID()), flags&FlagDF != 0, flags&FlagMF != 0, int(flags&OffsetMask)*8
	p.Payload, p.PayloadLen = b[h.Len():], h.TotalLen()-h.Len()
	return verdict.OK
}

func (p *Packet) parse6(h IPv6) verdict.Verdict {
	if len(h) < IPv6Len {
		return verdict.Truncated
	}
	if h[0]>>4 != 6 {
		return verdict.Malformed
	}
	p.V6, p.Src, p.Dst, p.TOS, p.TTL, p.Proto = true, h.Src(), h.Dst(), h.TrafficClass(), h.HopLimit(), h.NextHeader()
	// These would pass for IPv4 addresses. The unspecified source is left for neighbour discovery.
	if p.Dst.Is4() || p.Src.Is4() && p.Src != (rules.Addr{}) {
		return verdict.Martian
	}

	at, end := IPv6Len, IPv6Len+h.PayloadLen()
	for IsExtension(p.Proto) && !p.IsFragment() {
		if at+8 > min(end, len(h)) {
			return verdict.Truncated
		}
		size := 8 + 8*int(h[at+1])
		switch {
		case p.Proto == ProtoFragment && p.HasID, p.Proto == ProtoHopByHop && at > IPv6Len:
			return verdict.Malformed
		case p.Proto == ProtoFragment:
			f := Fragment(h[at:])
			size, p.HasID, p.ID, p.Offset, p.More = FragmentLen, true, f.ID(), f.Offset(), f.More()
			p.Nested = IsExtension(h[at]) || h[at] == ProtoAH
		case p.Proto == ProtoRouting && h[at+segmentsLeftOffset] != 0 && p.SegmentsLeft == 0:
			p.SegmentsLeft = at + segmentsLeftOffset
		}
		p.Proto, at = h[at], at+size
	}
	if at > min(end, len(h)) {
		return verdict.Truncated
	}
	p.Payload, p.PayloadLen = h[at:], end-at
	return verdict.OK
}

// Set makes p the packet b, which starts with the header that h appends.
func (p *Packet) Set(h *IP, b []byte) {
	p.IP, p.Bytes, p.Payload, p.SegmentsLeft, p.Nested = *h, b, b[h.Len():], 0, false
}

// Update writes p's TOS and TTL into its header.
func (p *Packet) Update() {
	if p.V6 {
		IPv6(p.Bytes).SetTrafficClass(p.TOS)
		IPv6(p.Bytes).SetHopLimit(p.TTL)
		return
	}
	h := IPv4(p.Bytes)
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
	if !p.IsICMP() || p.Offset > 0 || len(p.Payload) < ICMPLen {
		return nil
	}
	return p.Payload
}

// IsError reports whether p is an ICMP error.
func (p *Packet) IsError() bool {
	m := p.Message()
	return m != nil && m.IsError(p.V6)
}

// MessageSum returns the sum of p's ICMP message, with the pseudo-header that ICMPv6 covers.
func (p *Packet) MessageSum() Sum {
	if p.V6 {
		return Pseudo(p.Src, p.Dst, ProtoICMPv6, len(p.Payload)).Bytes(p.Payload)
	}
	return Sum(0).Bytes(p.Payload)
}

// MayHavePorts reports whether p's protocol has anything that can serve as a port.
func (p *Packet) MayHavePorts() bool {
	switch p.Proto {
	case ProtoTCP, ProtoUDP, ProtoDCCP, ProtoSCTP, ProtoUDPLite:
		return true
	}
	return p.IsICMP()
}

// Ports returns p's ports, or rules.NoPort twice. An echo's identifier is both.
func (p *Packet) Ports() (src, dst int) {
	if m := p.Message(); m != nil && m.IsEcho(p.V6) {
		return int(m.EchoID()), int(m.EchoID())
	}
	if !p.MayHavePorts() || p.IsICMP() || p.Offset > 0 || min(len(p.Payload), p.PayloadLen) < 4 {
		return rules.NoPort, rules.NoPort
	}
	return int(be.Uint16(p.Payload)), int(be.Uint16(p.Payload[2:]))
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
