package fast

import (
	"softwired/internal/sys/lanes"
	"softwired/relay/internal/header"
	"softwired/relay/internal/policy"
	"softwired/rules"
)

// writeMarks gives the frames that are going down their DSCP and flow label. The columns still have each packet as
// the internet sent it.
func (p *Path) writeMarks(firstExtra int) {
	b := p.burst
	for _, x := range b.Extras[firstExtra:] { // each is the second half of the frame before it
		i := lanes.Lane(int(x.Before) - 1 - p.first)
		frame := header.Ethernet(b.Arena[x.Offset:][:x.Len])
		p.adjacency(i).Marks.Write(frame[frame.Len():], p.label(i))
	}
	for _, i := range p.sent.List(&p.list) {
		marks := p.adjacency(i).Marks
		label := uint32(0)
		if marks.Labels {
			label = p.label(i)
		}
		frame := header.Ethernet(p.frames[i].Bytes())
		if frame.Type() == header.TypeIPv6 { // which spares a call
			marks.Write6((*[4]byte)(frame[frame.Len():]), label)
		} else {
			marks.Write(frame[frame.Len():], label)
		}
	}
}

// label is policy.Flow.Label for a lane.
func (p *Path) label(i lanes.Lane) uint32 {
	proto, ports := uint8(p.packet.proto.At(i)), p.ports.At(i)
	if !isTCPOrUDP(proto) || p.possible.Has(i) {
		ports = 0
	}
	if p.v6 {
		return policy.Label(rules.AddrAt(&p.ip6.src, i), rules.AddrAt(&p.ip6.dst, i), proto, ports)
	}
	return policy.Label(rules.Addr{Lo: uint64(p.ip4.src.At(i))}, rules.Addr{Lo: uint64(p.ip4.dst.At(i))}, proto, ports)
}
