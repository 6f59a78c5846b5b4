package xlat

import (
	"softwired/relay/internal/header"
	"softwired/relay/internal/icmp"
)

// unreachableTo4 is the ICMP code for each ICMPv6 one that has a translation.
var unreachableTo4 = [...]uint8{
	header.CodeHost, header.CodeHostProhibited, header.CodeHost, header.CodeHost, header.CodePort,
}

// kindTo4 is the errors of section 5.2. It returns false for those to drop.
func kindTo4(msg header.ICMP, quote *header.Packet, m *Mapping) (header.Kind, bool) {
	t := msg.Type()
	code := msg.Code()
	switch {
	case t == header.ICMPv6Unreachable && int(code) < len(unreachableTo4):
		return header.Kind{Type: header.ICMPUnreachable, Code: unreachableTo4[code]}, true
	case t == header.ICMPv6TooBig:
		growth := quote.Len() - header.IPv4Len // more, if the packet needed a Fragment header
		return icmp.TooBig(false, min(int(min(msg.Rest(), uint32(m.MTU6)))-growth, m.MTU4)), true
	case t == header.ICMPv6TimeExceeded:
		return header.Kind{Type: header.ICMPTimeExceeded, Code: code}, true
	case t == header.ICMPv6Parameter && code == 0:
		at := pointerTo4(msg.Rest())
		return header.Kind{Type: header.ICMPParameter, Rest: uint32(at) << 24}, at != noPointer
	case t == header.ICMPv6Parameter && code == 1:
		return header.Kind{Type: header.ICMPUnreachable, Code: header.CodeProtocol}, true
	}
	return header.Kind{}, false
}

// pointerTo4 is figure 6: where the field at a byte of an IPv6 header is in IPv4.
func pointerTo4(at uint32) uint8 {
	switch {
	case at < 8:
		return [8]uint8{0, 1, noPointer, noPointer, 2, 2, 9, 8}[at]
	case at < 24:
		return 12
	case at < header.IPv6Len:
		return 16
	}
	return noPointer
}
