package border

import (
	"softwired/pktio"
	"softwired/relay/internal/fragment"
	"softwired/relay/internal/header"
	"softwired/relay/internal/link"
	"softwired/relay/internal/verdict"
)

// receive is the start of the general path.
func (r *Router) receive(frame header.Ethernet) verdict.Verdict {
	if len(frame) < header.EthernetLen || len(frame) < frame.Len() {
		return verdict.Truncated
	}
	if r.job.port == pktio.Internet|pktio.Access {
		r.job.port = pktio.Access
		if frame.VLAN() == r.table.Links[pktio.Internet].VLAN {
			r.job.port = pktio.Internet
		}
	}
	on, group := &r.table.Links[r.job.port], frame.Dst().IsGroup()
	switch {
	case frame.VLAN() != on.VLAN:
		return verdict.WrongVLAN
	case frame.Dst() != on.MAC && !group:
		return verdict.WrongMAC
	}

	r.job.sender = frame.Src()
	p, payload, kind := &r.received, frame[frame.Len():], frame.Type()
	if kind == header.TypeARP {
		m, v := link.ParseARP(payload)
		return r.neighbor(m, v, header.TypeARP, payload)
	}
	if kind != header.TypeIPv4 && kind != header.TypeIPv6 {
		return verdict.NotIP
	}
	if v := p.Parse(payload, kind == header.TypeIPv6); v != verdict.OK {
		return v
	}
	switch {
	case p.IsFragment() && r.sheds(p):
		return verdict.FragmentShed
	case group || p.Dst == on.LinkLocal || p.V6 && p.Dst.Martian() && link.IsND(p):
		return r.local(p) // a router forwards only what was sent to it (RFC 1812, 5.3.4)
	case r.job.port == pktio.Access:
		return r.fromAccess(p)
	case r.table.Links.Owns(p.Dst):
		return r.local(p)
	}
	return r.fromInternet(p)
}

// send passes p to a port's gateway, cut into fragments if it is longer than size.
func (r *Router) send(port pktio.Port, p *header.Packet, size int) verdict.Verdict {
	to := r.table.Links[port].NextHop(p.V6)
	if to == 0 {
		return verdict.NoGateway
	}
	r.sendTo(port, to, p, size)
	return verdict.Forwarded
}

func (r *Router) sendTo(port pktio.Port, to header.MAC, p *header.Packet, size int) {
	for piece := range fragment.Pieces(p, &r.outerPiece, size) {
		r.emit(port, to, p.EtherType(), piece.Bytes)
	}
}

// emit adds a frame to the burst. The first for each job answers for the frames that went into it.
func (r *Router) emit(port pktio.Port, to header.MAC, etherType uint16, payload []byte) {
	r.table.Links[port].Emit(r.burst, to, etherType, payload, r.job.index, r.job.weight)
	r.job.weight = 0
	r.job.bytes += len(payload)
}
