package border

import (
	"unsafe"

	"softwired/pktio"
	"softwired/relay/internal/header"
	"softwired/relay/internal/link"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// A frame has the room that its packet may need.
var _ [pktio.Headroom + header.EthernetLen - header.Headroom]struct{}

// buffer returns a frame as it came, with its headroom.
func buffer(f *pktio.Frame) []byte {
	return unsafe.Slice((*byte)(unsafe.Add(f.Data, -pktio.Headroom)), pktio.Headroom+int(f.Len))
}

// receive is the start of the general path.
func (r *Router) receive(links pktio.LinkSet) verdict.Verdict {
	buf := buffer(r.frame)
	frame := header.Ethernet(buf[pktio.Headroom:])
	if len(frame) < header.EthernetLen || len(frame) < frame.Len() {
		r.job.port = r.table.Links.First(links).Side()
		return verdict.Truncated
	}
	on, v := r.table.Links.Match(links, frame)
	if r.on, r.job.port = on, on.Side(); v != verdict.OK {
		r.noteStray(func(l *link.Link) bool { return l.MAC == frame.Dst() })
		return v
	}

	r.sender = frame.Src()
	p, start, kind := &r.received, pktio.Headroom+frame.Len(), frame.Type()
	if kind == header.TypeARP {
		m, v := link.ParseARP(buf[start:])
		return r.neighbor(m, v, header.TypeARP, buf[start:])
	}
	if kind != header.TypeIPv4 && kind != header.TypeIPv6 {
		return verdict.NotIP
	}
	if v := p.Parse(buf, start, kind == header.TypeIPv6); v != verdict.OK {
		return v
	}
	if on.Carries == pktio.Internet|pktio.Access {
		r.job.port = r.table.SideOf(p.Dst)
	}
	if r.job.peer = p.Src; frame.Dst().IsGroup() || p.V6 && p.Dst.Martian() && (p.Dst == on.LinkLocal || link.IsND(p)) {
		return r.local(p) // a router forwards only what was sent to it (RFC 1812, 5.3.4)
	}
	if v = r.sort(p); (v == verdict.NoRule || v == verdict.NotForRelay) && r.isForOtherSide(p) {
		r.noteStray(func(*link.Link) bool { return true })
	}
	return v
}

// isForOtherSide reports whether p has a destination that only the other side should send to.
func (r *Router) isForOtherSide(p *header.Packet) bool {
	if r.job.port == pktio.Internet {
		return r.table.Rules.Endpoint(p.Dst) != 0
	}
	return r.table.Rules.Find(p.Dst, rules.NoPort).Claimed
}

// noteStray counts the frame in hand if it was meant for a link that carries what its own does not.
func (r *Router) noteStray(isFor func(*link.Link) bool) {
	for i := range r.table.Links.All {
		if l := &r.table.Links.All[i]; l.Carries&^r.on.Carries != 0 && isFor(l) {
			r.tally.Strays[r.on.Side()]++
			return
		}
	}
}

// sort sends a packet that came for the relay's MAC on its way.
func (r *Router) sort(p *header.Packet) verdict.Verdict {
	switch {
	case r.job.port == pktio.Access:
		return r.fromAccess(p)
	case r.table.Owns(p.Dst):
		return r.local(p)
	}
	return r.fromInternet(p)
}
