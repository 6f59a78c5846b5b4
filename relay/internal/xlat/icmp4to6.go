package xlat

import (
	"softwired/relay/internal/header"
	"softwired/relay/internal/icmp"
)

const noPointer = 0xff

// pointerTo6 is figure 3: for each byte of an IPv4 header, where its field is in IPv6.
var pointerTo6 = [header.IPv4Len]uint8{
	0, 1, 4, 4, noPointer, noPointer, noPointer, noPointer, 7, 6, noPointer, noPointer, 8, 8, 8, 8, 24, 24, 24, 24,
}

// kindTo6 is the errors of section 4.2. It returns false for those to drop.
func kindTo6(msg header.ICMP, quote *header.Packet, m *Mapping) (header.Kind, bool) {
	switch msg.Type() {
	case header.ICMPUnreachable:
		return unreachableTo6(msg, quote, m)
	case header.ICMPTimeExceeded:
		return header.Kind{Type: header.ICMPv6TimeExceeded, Code: msg.Code()}, true
	case header.ICMPParameter:
		at := msg.Rest() >> 24
		if (msg.Code() == 0 || msg.Code() == 2) && at < header.IPv4Len && pointerTo6[at] != noPointer {
			return header.Kind{Type: header.ICMPv6Parameter, Rest: uint32(pointerTo6[at])}, true
		}
	}
	return header.Kind{}, false
}

func unreachableTo6(msg header.ICMP, quote *header.Packet, m *Mapping) (header.Kind, bool) {
	k := header.Kind{Type: header.ICMPv6Unreachable}
	switch msg.Code() {
	case 0, header.CodeHost, header.CodeSourceRoute, 6, 7, 8, 11, 12:
		k.Code = header.Code6NoRoute
	case 9, header.CodeHostProhibited, header.CodeProhibited, 15:
		k.Code = header.Code6Prohibited
	case header.CodePort:
		k.Code = header.Code6Port
	case header.CodeProtocol:
		k = header.Kind{Type: header.ICMPv6Parameter, Code: 1, Rest: header.NextHeaderOffset}
	case header.CodeFragmentationNeeded:
		mtu := int(uint16(msg.Rest()))
		if mtu == 0 {
			mtu = plateauBelow(header.IPv4(quote.Bytes()).TotalLen())
		}
		k = icmp.TooBig(true, min(mtu+Growth, m.MTU6, m.MTU4+Growth))
	default:
		return k, false
	}
	return k, true
}

// plateauBelow guesses the MTU that a router older than RFC 1191 did not give, from that RFC's
// table. Plateaus under the IPv6 minimum are of no use.
func plateauBelow(length int) int {
	for _, plateau := range [...]int{32000, 17914, 8166, 4352, 2002, 1492} {
		if plateau < length {
			return plateau
		}
	}
	return 0
}
