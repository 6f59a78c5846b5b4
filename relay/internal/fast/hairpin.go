package fast

import (
	"softwired/internal/sys/lanes"
	"softwired/pktio"
	"softwired/relay/internal/fib"
)

// forwardHairpins sends on the TCP and UDP that goes from one subscriber to another, if both have the carrier of the
// pass. Such a packet is what the internet would see, and takes the way down from there.
func (p *Path) forwardHairpins(s lanes.Set) {
	k, l, c := p.columns, &p.lookups, p.carrier
	s &^= p.possible
	if c == fib.Translated {
		s &^= p.unsummed
	}
	for _, i := range s.List(&p.list) {
		if from := p.adjacency(i); !from.Hairpin || from.Explicit || !isTCPOrUDP(uint8(k.packet.proto.At(i))) {
			s &^= lanes.Only(i)
		}
		l.Port.Put(i, k.ports.At(i)&0xffff)
	}
	k.senderPath = l.Path
	l.IP = k.ip4.dst
	s = p.openToHairpins(p.fib.Rules.Resolve(s, l))
	p.findExit(pktio.Access, true)
	if s == 0 || !p.exit(pktio.Access, true).isOpen() {
		return
	}
	p.readVia(s)
	_, s = p.carriedBy(s, c)
	if c == fib.Translated {
		p.findChecksums(s)
		p.adjustChecksums(s, &k.outer6.src, &k.outer6.dst, false)
	} else {
		s = p.withFarEnds(s, c)
	}
	p.rewriteDown(s, c, counted(pktio.Internet)) // it counts as the sender's
	if p.fib.Clamps {
		p.clamp(s, &k.senderPath)
	}
}

// openToHairpins returns the lanes whose receivers need nothing but a new header.
func (p *Path) openToHairpins(s lanes.Set) lanes.Set {
	for _, i := range s.List(&p.list) {
		to := p.adjacency(i)
		isBusy := p.meter.Polices() &&
			p.meter.IsBusy(p.meter.Subscriber(p.lookups.Answer(i), pktio.Internet), int(p.frames[i].Len))
		if to.Explicit || to.Marks.Any() || isBusy || p.policy.Blocks != nil && p.policy.Blocks.Holds(p.holder(i)) {
			s &^= lanes.Only(i)
		}
	}
	return s
}
