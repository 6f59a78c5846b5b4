package fast

import (
	"unsafe"

	"softwired/pktio"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/header"
	"softwired/relay/internal/link"
)

// An exit is the way out to a side, for one family.
type exit struct {
	all       []link.Exit
	header    [linkRoom]byte // of the first; it ends at the IP header, so that tagged and untagged are one copy
	headerLen int
	side      pktio.Port
	link      uint8 // 0 if there are several, and spreadOverExits is to choose
}

func (p *Path) exit(side pktio.Port, v6 bool) *exit { return &p.exits[side][header.Family(v6)] }

func (x *exit) isOpen() bool { return len(x.all) > 0 }

// findExits readies those that the carriers in use take to a side.
func (p *Path) findExits(side pktio.Port) {
	over6 := carriersOf6
	if side == pktio.Access {
		over6 = fib.Translated | fib.FourInSix | fib.SixInSix
	}
	if p.fib.Carriers&over6 != 0 {
		p.findExit(side, true)
	}
	if p.fib.Carriers&^over6 != 0 {
		p.findExit(side, false)
	}
}

func (p *Path) findExit(side pktio.Port, v6 bool) {
	x := p.exit(side, v6)
	x.all = p.fib.Links.Exits(x.all[:0], side, v6, p.inLink, p.now)
	if !x.isOpen() {
		return
	}
	first := &x.all[0]
	first.Frame(x.header[:], len(x.header), first.To, header.EtherType(v6))
	x.headerLen = first.HeaderLen()
	x.side = side
	x.link = first.Number
	if len(x.all) > 1 {
		x.link = 0
		p.spreads = true
	}
}

// putLinkHeader writes the link header. One assignment of all 18 bytes would go by way of the stack, and stall on its
// own stores.
func (x *exit) putLinkHeader(to *[linkRoom]byte) {
	*(*[2]byte)(to[:]) = [2]byte(x.header[:])
	*(*[16]byte)(to[2:]) = [16]byte(x.header[2:])
}

// finish marks f to be sent, with a packet of some size that starts at ip.
func (x *exit) finish(f *pktio.Frame, ip unsafe.Pointer, size int) {
	f.Shift = int16(uintptr(ip)-uintptr(f.Data)) - int16(x.headerLen)
	f.Len = uint16(x.headerLen + size)
	f.Out = x.side
	f.Link = x.link
}

// spreadOverExits gives its own exit to each frame that had several to choose from. The loops address all to the
// first, and so a relay that has no choice pays nothing for this.
func (p *Path) spreadOverExits() {
	const tagRoom = header.VLANTagLen // the new header may be that much longer
	readdress := func(buf []byte, side pktio.Port) (start int, number uint8) {
		at := tagRoom + header.Ethernet(buf[tagRoom:]).Len()
		v6 := header.IsIPv6(buf[at:])
		exit := link.Pick(p.exit(side, v6).all, buf[at:])
		return exit.Frame(buf, at, exit.To, header.EtherType(v6)) - tagRoom, exit.Number
	}
	for i := range p.burst.Frames {
		if f := &p.burst.Frames[i]; f.Out&^dropped != pktio.Nowhere && f.Link == 0 {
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
