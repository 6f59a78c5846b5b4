package border

import (
	"unsafe"

	"softwired/pktio"
	"softwired/relay/internal/header"
	"softwired/relay/internal/link"
	"softwired/relay/internal/verdict"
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
	return r.sort(p)
}

// sort sends a packet that came for the relay's MAC on its way.
func (r *Router) sort(p *header.Packet) verdict.Verdict {
	switch {
	case r.job.port == pktio.Access:
		return r.fromAccess(p)
	case r.table.Links.Owns(p.Dst):
		return r.local(p)
	}
	return r.fromInternet(p)
}
