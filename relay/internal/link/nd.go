package link

import (
	"softwired/relay/internal/header"
	"softwired/relay/internal/icmp"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// The numbers of RFC 4861.
const (
	onLink = 255 // the hop limit that proves that no router was crossed

	optionSourceMAC = 1
	optionTargetMAC = 2

	flagRouter    = 1 << 31
	flagSolicited = 1 << 30
	flagOverride  = 1 << 29

	linkScope = 0xff02 << 48
)

// allNodes is ff02::1.
var allNodes = rules.Addr{Hi: linkScope, Lo: 1}

// linkLocalOf returns the address that goes with a MAC (RFC 4291, appendix A).
func linkLocalOf(m header.MAC) rules.Addr {
	return rules.Addr{Hi: 0xfe80 << 48, Lo: (uint64(m)>>24<<40 | 0xfffe<<24 | uint64(m)&0xffffff) ^ 1<<57}
}

// solicitedGroup returns the solicited-node group of a.
func solicitedGroup(a rules.Addr) rules.Addr {
	return rules.Addr{Hi: linkScope, Lo: 0x1_ff00_0000 | a.Lo&0xffffff}
}

// groupMAC returns the MAC of an IPv6 group (RFC 2464, section 7).
func groupMAC(group rules.Addr) header.MAC { return 0x3333<<32 | header.MAC(uint32(group.Lo)) }

// IsND reports whether p is a neighbour solicitation or advertisement.
func IsND(p *header.Packet) bool {
	m := p.Message()
	return m != nil && p.V6 && (m.Type() == header.ICMPv6Solicitation || m.Type() == header.ICMPv6Advertisement)
}

// ParseND reads p, for which IsND holds, with the checks of RFC 4861, 7.1, and RFC 6980.
func ParseND(p *header.Packet) (Message, verdict.Verdict) {
	msg := p.Message()
	if len(msg.Body()) < 16 || p.TTL != onLink || p.HasID || msg.Code() != 0 {
		return Message{}, verdict.Malformed
	}
	if p.MessageSum().Checksum() != 0 {
		return Message{}, verdict.BadChecksum
	}
	m := Message{Asks: true, Target: header.ReadAddr6(msg.Body()), Sender: p.Src}
	wanted := uint8(optionSourceMAC)
	if msg.Type() == header.ICMPv6Advertisement {
		m = Message{Target: m.Target, Sender: m.Target, Tentative: msg.Rest()&flagOverride == 0}
		wanted = optionTargetMAC
	}
	for options := msg.Body()[16:]; len(options) > 0; options = options[8*int(options[1]):] {
		if len(options) < 8 || options[1] == 0 || len(options) < 8*int(options[1]) {
			return m, verdict.Malformed
		}
		if options[0] == wanted {
			m.SenderMAC = header.ReadMAC(options[2:])
		}
	}
	if m.SenderMAC.IsGroup() || m.Target.Is4() || m.Sender == (rules.Addr{}) && m.SenderMAC != 0 {
		return m, verdict.Malformed
	}
	return m, verdict.OK
}

// solicit builds in buf the question for target's MAC, as out.
func solicit(out *header.Packet, buf []byte, target, from rules.Addr, mac header.MAC) {
	buildND(out, buf, header.Kind{Type: header.ICMPv6Solicitation}, from, solicitedGroup(target), target,
		optionSourceMAC, mac)
}

// advertise builds in buf the news that target is at mac, as out. It goes to allNodes if to is zero.
func advertise(out *header.Packet, buf []byte, target, to rules.Addr, mac header.MAC) {
	k := header.Kind{Type: header.ICMPv6Advertisement, Rest: flagRouter | flagOverride | flagSolicited}
	if to == (rules.Addr{}) {
		to = allNodes
		k.Rest = k.Rest &^ flagSolicited
	}
	buildND(out, buf, k, target, to, target, optionTargetMAC, mac)
}

func buildND(out *header.Packet, buf []byte, k header.Kind, from, to, target rules.Addr, option uint8, mac header.MAC) {
	var room [24]byte
	body := appendMAC(append(header.AppendAddr6(room[:0], target), option, 1), mac)
	icmp.Build(out, buf[:0], &header.IP{Src: from, Dst: to, V6: true, TTL: onLink}, k, body)
}

// join builds in buf an MLDv2 report (RFC 3810) for the solicited-node groups of two addresses,
// as out. Without it, a switch that snoops would keep solicitations from the relay.
func join(out *header.Packet, buf []byte, linkLocal, global rules.Addr) {
	const (
		allListeningRouters = 0x16
		routerAlertLen      = 8
		routerAlert         = header.ProtoICMPv6<<56 | 0x00_0502_0000_0100
		listenToAllSources  = 2 << 24
		records, recordLen  = 2, 20
	)
	h := header.IP{
		Src: linkLocal, Dst: rules.Addr{Hi: linkScope, Lo: allListeningRouters}, V6: true, TTL: 1,
		Proto: header.ProtoHopByHop, PayloadLen: routerAlertLen + header.ICMPLen + records*recordLen,
	}
	b := header.Kind{Type: header.ICMPv6ListenerReport, Rest: records}.Append(be.AppendUint64(h.Append(buf[:0]),
		routerAlert))
	b = header.AppendAddr6(be.AppendUint32(b, listenToAllSources), solicitedGroup(linkLocal))
	b = header.AppendAddr6(be.AppendUint32(b, listenToAllSources), solicitedGroup(global))
	out.Parse(b, 0, true)
	out.Message().SetChecksum(out.MessageSum().Checksum())
}
