package nat

import (
	"encoding/binary"

	"softwired/relay/internal/header"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

var be = binary.BigEndian

// The two ends of a packet.
const source, destination = 0, 1

func hasPorts(proto uint8) bool {
	return proto == header.ProtoTCP || proto == header.ProtoUDP || proto == header.ProtoICMP
}

// flowOf returns a packet's flow, seen from one of its ends.
func flowOf(p *header.Packet, near int) (flow pair, ok bool) {
	src, dst := 0, 0
	if hasPorts(p.Proto) {
		src, dst = p.Ports()
	}
	ends := [2]endpoint{
		{uint32(p.Src.Lo), uint16(src), uint16(p.Proto)}, {uint32(p.Dst.Lo), uint16(dst), uint16(p.Proto)},
	}
	if p.Proto == header.ProtoICMP {
		ends[1-near].port = 0 // the identifier is the asker's
	}
	return pair{ends[near], ends[1-near]}, src != rules.NoPort
}

// rewrite changes one end of a packet, which may be a quote that is cut short.
func rewrite(p *header.Packet, end int, to endpoint) {
	h := header.IPv4(p.Bytes())
	payload := p.Payload()
	address := [...]*rules.Addr{&p.Src, &p.Dst}[end]
	before, after := header.Sum(address.Lo), header.Sum(to.ip)
	address.Lo = uint64(to.ip)
	be.PutUint32(h[12+4*end:], to.ip)
	h.Seal()

	portAt := 2 * end
	checksumAt := header.UDPChecksumOffset
	switch p.Proto {
	case header.ProtoTCP:
		checksumAt = header.TCPChecksumOffset
	case header.ProtoUDP, header.ProtoUDPLite, header.ProtoDCCP:
	case header.ProtoICMP:
		portAt = 4
		checksumAt = 2
		before = 0
		after = 0
		if p.Message() == nil || !p.Message().IsEcho(false) {
			return
		}
	default:
		return
	}
	if hasPorts(p.Proto) && len(payload) >= portAt+2 {
		before = before.Add(uint64(be.Uint16(payload[portAt:])))
		after = after.Add(uint64(to.port))
		be.PutUint16(payload[portAt:], to.port)
	}
	if u := header.UDP(payload); len(u) >= checksumAt+2 && (p.Proto != header.ProtoUDP || u.Checksum() != 0) {
		header.Adjust(u[checksumAt:], before, after)
		if p.Proto == header.ProtoUDP {
			u.SetChecksum(u.Checksum())
		}
	}
}

// readdress changes only the address at one end.
func readdress(p *header.Packet, end int, ip uint32) {
	flow, _ := flowOf(p, end)
	flow.near.ip = ip
	rewrite(p, end, flow.near)
}

func isRequest(p *header.Packet) bool {
	return p.Proto == header.ProtoICMP && p.Message().Type() == header.ICMPEcho
}

// Out translates a whole packet from a host. If it is an ICMP error, quote is the packet in it.
// The verdict is NoPort if a flow cannot be started.
func (t *NAT) Out(p, quote *header.Packet) verdict.Verdict {
	if p.IsError() {
		return t.translateError(p, quote, source)
	}
	flow, ok := flowOf(p, source)
	fromRouter := flow.near.ip == t.router
	switch {
	case !ok || p.Proto == header.ProtoTCP && len(p.Payload()) < header.TCPLen || !t.whole && !hasPorts(p.Proto):
		return verdict.Untranslatable
	case fromRouter && t.router != t.public && t.whole && isRefusal(p):
		return verdict.Filtered // RFC 5382, REQ-4
	case fromRouter && (t.whole && t.byInside[flow.near] == nil || p.Proto == header.ProtoICMP && !isRequest(p)):
		readdress(p, source, t.public)
		return verdict.OK
	case p.Proto == header.ProtoICMP && !isRequest(p):
		return verdict.Untranslatable // only the router is pinged
	}
	s := t.out[flow]
	m := t.byInside[flow.near]
	if s == nil && m != nil && m.open == forever && t.in[pair{m.outside, flow.far}] == nil {
		rewrite(p, source, m.outside) // with no session, so that a flood at a forward takes no room
		return verdict.OK
	}
	if s = t.leaving(flow); s == nil {
		return verdict.NoPort
	}
	s.refresh(p, outward, t.now)
	rewrite(p, source, s.mapping.outside)
	return verdict.OK
}

// isRefusal reports whether p is the reset with which a host answers a SYN to a closed port.
func isRefusal(p *header.Packet) bool {
	return p.Proto == header.ProtoTCP && p.Payload()[header.TCPFlagsOffset] == tcpRST|tcpACK &&
		be.Uint32(p.Payload()[4:]) == 0
}

// In is Out for a packet that comes for the public address. The verdict is Filtered if it is for nobody.
func (t *NAT) In(p, quote *header.Packet) verdict.Verdict {
	if p.IsError() {
		return t.translateError(p, quote, destination)
	}
	flow, ok := flowOf(p, destination)
	if !ok || p.Proto == header.ProtoTCP && len(p.Payload()) < header.TCPLen {
		return verdict.Untranslatable
	}
	m, s := t.arriving(flow)
	switch {
	case isRequest(p), m == nil && t.whole:
		readdress(p, destination, t.router)
		return verdict.OK
	case m == nil:
		return verdict.Filtered
		// The host's port has another mapping too, which its answer must not take.
	case s == nil && t.byInside[m.inside] != m:
		if old := t.out[pair{m.inside, flow.far}]; old != nil {
			t.end(old)
		}
		if s = t.begin(m, flow.far); s == nil {
			return verdict.Filtered
		}
	}
	if s != nil {
		s.refresh(p, inward, t.now)
	}
	rewrite(p, destination, m.inside)
	return verdict.OK
}

// translateError changes one end of an ICMP error, and the other of its quote (RFC 5508, section 4). It neither
// refreshes a session nor ends one.
func (t *NAT) translateError(p, quote *header.Packet, end int) verdict.Verdict {
	if p.MessageSum().Checksum() != 0 || header.Sum(0).Bytes(quote.Bytes()[:quote.HeaderLen()]).Checksum() != 0 {
		return verdict.BadChecksum
	}
	flow, ok := flowOf(quote, 1-end)
	if !ok {
		return verdict.BadQuote
	}
	var to endpoint
	if end == source {
		to, ok = t.outsideOf(flow, isRequest(quote))
	} else {
		to, ok = t.insideOf(flow, quote.Proto == header.ProtoICMP && !isRequest(quote))
	}
	if !ok {
		return verdict.BadQuote
	}
	rewrite(quote, 1-end, to)
	readdress(p, end, to.ip)
	p.Message().SetChecksum(0)
	p.Message().SetChecksum(p.MessageSum().Checksum())
	return verdict.OK
}

// outsideOf returns how the near end of a flow looks from outside.
func (t *NAT) outsideOf(flow pair, isPing bool) (endpoint, bool) {
	same := t.outside(flow.near.proto, flow.near.port)
	if s := t.out[flow]; s != nil {
		return s.mapping.outside, true
	}
	if m := t.byInside[flow.near]; m != nil {
		return m.outside, true
	}
	// What a mapping's filter turned away went to the router, which must not refuse it in that mapping's name.
	return same, flow.near.ip == t.router && (t.whole || isPing) && t.byOutside[same] == nil
}

// insideOf is the reverse.
func (t *NAT) insideOf(flow pair, isPong bool) (endpoint, bool) {
	if m, _ := t.arriving(flow); m != nil && !isPong {
		return m.inside, true
	}
	return endpoint{t.router, flow.near.port, flow.near.proto}, flow.near.ip == t.public && (t.whole || isPong)
}

// Owns reports whether a host's packet, or the one that it quotes, is one that only the NAT can send: the
// router's, or one from a port that has a mapping.
func (t *NAT) Owns(p, quote *header.Packet) bool {
	flow, _ := flowOf(p, source)
	if p.IsError() {
		flow, _ = flowOf(quote, destination)
	}
	return flow.near.ip == t.router || flow.far.ip == t.public || t.out[flow] != nil ||
		t.byInside[flow.near] != nil && t.byInside[flow.near].open != 0
}

// IsInside reports whether the host at an address has any mapping.
func (t *NAT) IsInside(a rules.Addr) bool { return t.hosts[uint32(a.Lo)] != nil }
