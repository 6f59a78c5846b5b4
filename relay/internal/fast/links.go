package fast

import (
	"unsafe"

	"softwired/pktio"
	"softwired/relay/internal/header"
	"softwired/relay/internal/link"
)

// setIngress readies p for frames of a family.
func (p *Path) setIngress(v6 bool) {
	p.in = &p.inLink.Patterns[header.Family(v6)]
	p.inLen = p.inLink.HeaderLen()
}

// setEgress readies p to send packets of a family to a side, and reports whether there is a way.
func (p *Path) setEgress(side pktio.Port, v6 bool) bool {
	list := &p.exits[side][header.Family(v6)]
	exits := p.fib.Links.Exits((*list)[:0], side, v6, p.inLink, p.now)
	*list = exits
	if len(exits) == 0 {
		return false
	}
	p.outLen = exits[0].HeaderLen()
	p.outLink = int(exits[0].Number)
	exits[0].Frame(p.out[:], len(p.out), exits[0].To, header.EtherType(v6))
	if len(exits) > 1 {
		p.outLink, p.spreads = 0, true
	}
	return true
}

// spreadOverExits gives its own exit to each frame that had several to choose from. The loops address all to the
// first, and so a relay that has no choice pays nothing for this.
func (p *Path) spreadOverExits() {
	const tagRoom = header.VLANTagLen // the new header may be that much longer
	readdress := func(buf []byte, side pktio.Port) (start int, number uint8) {
		at := tagRoom + header.Ethernet(buf[tagRoom:]).Len()
		v6 := header.IsIPv6(buf[at:])
		exit := link.Pick(p.exits[side][header.Family(v6)], buf[at:])
		return exit.Frame(buf, at, exit.To, header.EtherType(v6)) - tagRoom, exit.Number
	}
	for i := range p.frames {
		if f := &p.frames[i]; f.Out&^dropped != pktio.Nowhere && f.Link == 0 {
			buf := unsafe.Slice((*byte)(unsafe.Add(f.Data, int(f.Shift)-tagRoom)), tagRoom+int(f.Len))
			start, number := readdress(buf, f.Out)
			f.Shift += int16(start)
			f.Len -= uint16(start)
			f.Link = number
		}
	}
	for i := range p.burst.Extras {
		if x := &p.burst.Extras[i]; x.Link == 0 {
			start, number := readdress(p.burst.Arena[x.Offset-tagRoom:], x.Out)
			x.Offset += uint32(start)
			x.Len -= uint16(start)
			x.Link = number
		}
	}
}
