// Package icmp builds the messages that the relay sends in its own name.
package icmp

import (
	"softwired/relay/internal/header"
	"softwired/rules"
)

// DummySource is the source of errors from a node that has no IPv4 address (RFC 7600, 4.8).
var DummySource = rules.Addr{Lo: 192<<24 | 8}

// MaxLen returns the length of the longest error (RFC 1812, 4.3.2.3; RFC 4443, 2.4).
func MaxLen(v6 bool) int {
	if v6 {
		return header.IPv6MinMTU
	}
	return 576
}

// TimeExceeded says that a TTL ran out.
func TimeExceeded(v6 bool) header.Kind {
	if v6 {
		return header.Kind{Type: header.ICMPv6TimeExceeded}
	}
	return header.Kind{Type: header.ICMPTimeExceeded}
}

// TooBig says that a packet must be mtu bytes or less. It never asks for less than a link may have.
func TooBig(v6 bool, mtu int) header.Kind {
	if v6 {
		return header.Kind{Type: header.ICMPv6TooBig, Rest: uint32(max(mtu, header.IPv6MinMTU))}
	}
	return header.Kind{
		Type: header.ICMPUnreachable, Code: header.CodeFragmentationNeeded, Rest: uint32(max(mtu, header.IPv4MinMTU)),
	}
}

// IsTooBig reports whether k is what TooBig makes.
func IsTooBig(k header.Kind, v6 bool) bool {
	want := TooBig(v6, 0)
	return k.Type == want.Type && (v6 || k.Code == want.Code)
}

// Unreachable says that the host cannot be reached.
func Unreachable(v6 bool) header.Kind {
	if v6 {
		return header.Kind{Type: header.ICMPv6Unreachable, Code: header.Code6Address}
	}
	return header.Kind{Type: header.ICMPUnreachable, Code: header.CodeHost}
}

// SourceRefused tells a sender that it does not hold its source (RFC 7599, 8.3; RFC 7596, 6.2).
func SourceRefused(v6 bool) header.Kind {
	if v6 {
		return header.Kind{Type: header.ICMPv6Unreachable, Code: header.Code6SourcePolicy}
	}
	return header.Kind{Type: header.ICMPUnreachable, Code: header.CodeProhibited}
}

// RouteRefused says that the relay does not follow p's source route (RFC 7915, 4.1 and 5.1).
func RouteRefused(p *header.Packet) header.Kind {
	if p.V6 {
		return header.Kind{Type: header.ICMPv6Parameter, Rest: uint32(p.SegmentsLeft)}
	}
	return header.Kind{Type: header.ICMPUnreachable, Code: header.CodeSourceRoute}
}

// Allowed reports whether an error may be sent about p: never about an error, a later fragment or
// a packet with nobody to answer.
func Allowed(p *header.Packet) bool {
	return p.Offset == 0 && !p.Src.Martian() && !p.IsError() && (!p.IsICMP() || p.Message() != nil)
}

// Error appends to buf the error of kind k about a packet, as out.
func Error(out *header.Packet, buf []byte, k header.Kind, from rules.Addr, about *header.Packet, id uint32) {
	h := header.IP{Src: from, Dst: about.Src, V6: about.V6, TTL: header.DefaultTTL, ID: id}
	quote := about.Bytes()[:min(len(about.Bytes()), MaxLen(h.V6)-h.Len()-header.ICMPLen)]
	Build(out, buf, &h, k, quote)
}

// IsPing reports whether p is a whole echo request.
func IsPing(p *header.Packet) bool {
	m := p.Message()
	if m == nil || p.More {
		return false
	}
	return !p.V6 && m.Type() == header.ICMPEcho || p.V6 && m.Type() == header.ICMPv6Echo
}

// Pong appends to buf the reply to a ping, as out.
func Pong(out *header.Packet, buf []byte, ping *header.Packet, id uint32) {
	h := header.IP{Src: ping.Dst, Dst: ping.Src, V6: ping.V6, TOS: ping.TOS &^ 3, TTL: header.DefaultTTL, ID: id}
	k := header.Kind{Type: header.ICMPEchoReply, Rest: ping.Message().Rest()}
	if h.V6 {
		k.Type = header.ICMPv6EchoReply
	}
	Build(out, buf, &h, k, ping.Message().Body())
}

// Build appends to buf a message with header h, as out. buf must have the capacity for the headers.
func Build(out *header.Packet, buf []byte, h *header.IP, k header.Kind, body []byte) {
	out.IP = *h
	out.Body = len(buf) + h.Len()
	out.Buf = append(buf[:out.Body+header.ICMPLen], body...)
	Finish(out, k)
}

// Finish writes the IP and ICMP headers of p, whose payload has room for k and then a message's body.
func Finish(p *header.Packet, k header.Kind) {
	p.Proto = header.ICMPProto(p.V6)
	p.PayloadLen = len(p.Payload())
	p.WriteHeader()
	k.Append(p.Payload()[:0])
	p.Message().SetChecksum(p.MessageSum().Checksum())
}
