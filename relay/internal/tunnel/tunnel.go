// Package tunnel holds the rules of IP in IP, in any pair of families (RFC 2473, 4213, 6040, 6324).
package tunnel

import (
	"softwired/relay/internal/header"
	"softwired/relay/internal/icmp"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// Overhead returns the length of the header of a tunnel that ends at a.
func Overhead(a rules.Addr) int {
	if a.Is4() {
		return header.IPv4Len
	}
	return header.IPv6Len
}

// Carries reports whether proto is that of a tunnel.
func Carries(proto uint8) bool { return proto == header.ProtoIPv4 || proto == header.ProtoIPv6 }

// SetsDF reports whether an IPv4 tunnel with this MTU sets DF on all IPv6 packets. Relays that
// share an anycast address would mix up their fragment IDs, so it does (RFC 5969, 9.1), unless the
// MTU is so low that IPv6 could not get through unfragmented.
func SetsDF(mtu int) bool { return mtu >= header.IPv6MinMTU+header.IPv4Len }

// Wrap makes p the tunnel packet that holds it. The whole TOS is kept, and with it the ECN field
// (RFC 6040, 4.1).
func Wrap(p *header.Packet, from, to rules.Addr, mtu int, id uint32) {
	p.Proto = header.ProtoIPv4
	if p.V6 {
		p.Proto = header.ProtoIPv6
		p.DF = SetsDF(mtu)
	}
	p.Src = from
	p.Dst = to
	p.V6 = !to.Is4()
	p.TTL = header.DefaultTTL
	p.ID = id
	p.PayloadLen = p.Size()
	p.Body = p.Start
	p.Offset = 0
	p.More = false
	p.HasID = false
	p.WriteHeader()
}

// The values of the ECN field.
const (
	notECT = iota
	ect1
	ect0
	congested
	ecnMask = 3
)

// KeepsECN reports whether leaving the tunnel is sure not to change the inner TOS.
func KeepsECN(outer, inner uint8) bool { return outer&1 == 0 || (outer^inner)&ecnMask == 0 }

// MergeECN returns the TOS of a packet that leaves a tunnel (RFC 6040, 4.2).
func MergeECN(outer, inner uint8) (uint8, verdict.Verdict) {
	o, i := outer&ecnMask, inner&ecnMask
	switch {
	case o == congested && i == notECT:
		return inner, verdict.Congestion
	case o == congested, o == ect1 && i == ect0:
		return inner&^ecnMask | o, verdict.OK
	}
	return inner, verdict.OK
}

// Loops reports whether the IPv6 address a, on the internet's side, is an ISATAP or 6to4 address
// that leads back to the relay's IPv4 tunnel end. Another relay would return the packet, and the
// two would pass it to and fro (RFC 6324, 3.1).
func Loops(a, relay rules.Addr) bool {
	const sixToFour = 0x2002
	return relay.Is4() && (Embeds(a, relay) || a.Hi>>16 == sixToFour<<32|relay.Lo)
}

// ISATAPTag is the first half of an ISATAP interface ID, whose second is an IPv4 address (RFC 5214, 6.1).
const ISATAPTag = 0x5efe << 32

// IsISATAP reports whether a has such an ID.
func IsISATAP(a rules.Addr) bool {
	const universalAndGroup = 0x0300_0000
	return a.Lo>>32&^universalAndGroup == ISATAPTag>>32
}

// Embeds reports whether a is an ISATAP address of the host at an IPv4 address.
func Embeds(a, host rules.Addr) bool { return IsISATAP(a) && uint64(uint32(a.Lo)) == host.Lo }

// ReadReport reads the quote of the ICMP error p into outer, and the packet in that into inner. It reports
// whether the error is about a tunnel packet that p's destination sent.
func ReadReport(p, outer, inner *header.Packet) bool {
	_, _, quoted := p.FlowPorts(outer)
	if !quoted || outer.Src != p.Dst || outer.Offset > 0 || !Carries(outer.Proto) {
		return false
	}
	return inner.ParseQuote(outer.Payload(), outer.Proto == header.ProtoIPv6) == verdict.OK
}

// Report returns what to tell the source of inner about an error that its tunnel packet met
// (RFC 2473, section 8; RFC 4213, 3.4). It returns false if there is nothing to tell.
func Report(err, outer, inner *header.Packet) (header.Kind, bool) {
	m := err.Message()
	switch k := (header.Kind{Type: m.Type(), Code: m.Code()}); {
	case icmp.IsTooBig(k, err.V6):
		mtu := int(min(m.Rest(), header.MaxLen))
		if !err.V6 {
			mtu = int(uint16(m.Rest()))
		}
		// Only a sender that forbade fragments, and can make its packets smaller, has use for this.
		heeds := inner.DF || inner.V6 && inner.HeaderLen()+inner.PayloadLen > header.IPv6MinMTU
		return icmp.TooBig(inner.V6, mtu-Overhead(outer.Src)), heeds
	case k.Type == icmp.TimeExceeded(err.V6).Type && k.Code != 0:
		return k, false // the far end was reached, and only lacked a fragment
	case err.V6:
		return icmp.Unreachable(inner.V6), k.Type >= header.ICMPv6Unreachable && k.Type <= header.ICMPv6Parameter
	default:
		return icmp.Unreachable(inner.V6), k.Type != header.ICMPSourceQuench && k.Type != header.ICMPRedirect
	}
}
