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
		r.state.port = r.fib.Links.First(links).Side()
		return verdict.Truncated
	}
	inLink, v := r.fib.Links.Match(links, frame)
	r.inLink = inLink
	r.state.port = inLink.Side()
	if v != verdict.OK {
		r.countWrongSide(func(l *link.Link) bool { return l.MAC == frame.Dst() })
		return v
	}

	r.sender = frame.Src()
	p := &r.received
	start := pktio.Headroom + frame.Len()
	kind := frame.Type()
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
	if inLink.Carries == pktio.Internet|pktio.Access {
		r.state.port = r.fib.SideOf(p.Dst)
	}
	r.state.peer = p.Src
	staysOnLink := p.V6 && p.Dst.Martian() && (p.Dst == inLink.LinkLocal || link.IsND(p))
	if frame.Dst().IsGroup() || staysOnLink {
		return r.local(p) // a router forwards only what was sent to it (RFC 1812, 5.3.4)
	}
	if v = r.dispatch(p); (v == verdict.NoRule || v == verdict.NotForRelay) && r.isForOtherSide(p) {
		r.countWrongSide(func(*link.Link) bool { return true })
	}
	return v
}

// isForOtherSide reports whether p has a destination that only the other side should send to.
func (r *Router) isForOtherSide(p *header.Packet) bool {
	if r.state.port == pktio.Internet {
		return r.fib.Rules.Endpoint(p.Dst) != 0
	}
	return r.fib.Rules.Find(p.Dst, rules.NoPort).Claimed
}

// countWrongSide counts the frame in hand if it was meant for a link that carries what its own does not.
func (r *Router) countWrongSide(isFor func(*link.Link) bool) {
	for i := range r.fib.Links.All {
		if l := &r.fib.Links.All[i]; l.Carries&^r.inLink.Carries != 0 && isFor(l) {
			r.counters.WrongSide[r.inLink.Side()]++
			return
		}
	}
}

// dispatch sends a packet that came for the relay's MAC on its way.
func (r *Router) dispatch(p *header.Packet) verdict.Verdict {
	switch {
	case r.state.port == pktio.Access:
		return r.fromAccess(p)
	case r.fib.Owns(p.Dst):
		return r.local(p)
	}
	return r.fromInternet(p)
}
