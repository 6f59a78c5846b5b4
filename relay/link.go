package relay

import (
	"iter"
	"math"

	"softwired/pktio"
	"softwired/relay/internal/fragment"
	"softwired/relay/internal/header"
	"softwired/relay/internal/neighbor"
	"softwired/relay/internal/verdict"
)

// receive is the start of the general path.
func (e *Engine) receive(frame header.Ethernet) verdict.Verdict {
	if len(frame) < header.EthernetLen || len(frame) < frame.Len() {
		return verdict.Truncated
	}
	if e.job.port == pktio.Internet|pktio.Access {
		e.job.port = pktio.Access
		if frame.VLAN() == e.setup.links[pktio.Internet].vlan {
			e.job.port = pktio.Internet
		}
	}
	link, group := &e.setup.links[e.job.port], frame.Dst().IsGroup()
	switch {
	case frame.VLAN() != link.vlan:
		return verdict.WrongVLAN
	case frame.Dst() != link.mac && !group:
		return verdict.WrongMAC
	}

	e.job.sender = frame.Src()
	p, payload, kind := &e.received, frame[frame.Len():], frame.Type()
	if kind == header.TypeARP {
		return e.arp(payload)
	}
	if kind != header.TypeIPv4 && kind != header.TypeIPv6 {
		return verdict.NotIP
	}
	if v := p.Parse(payload, kind == header.TypeIPv6); v != verdict.OK {
		return v
	}
	switch {
	case p.IsFragment() && e.sheds(p):
		return verdict.FragmentShed
	case group || p.Dst == link.linkLocal || p.V6 && p.Dst.Martian() && neighbor.IsND(p):
		return e.local(p) // a router forwards only what was sent to it (RFC 1812, 5.3.4)
	case e.job.port == pktio.Access:
		return e.fromAccess(p)
	case e.setup.owns(p.Dst):
		return e.local(p)
	}
	return e.fromInternet(p)
}

// send passes p to a port's gateway, cut into fragments if it is longer than size.
func (e *Engine) send(port pktio.Port, p *header.Packet, size int) verdict.Verdict {
	to := e.setup.links[port].nextHop(family(p.V6))
	if to == 0 {
		return verdict.NoGateway
	}
	e.sendTo(port, to, p, size)
	return verdict.Forwarded
}

func (e *Engine) sendTo(port pktio.Port, to header.MAC, p *header.Packet, size int) {
	for piece := range pieces(p, &e.outerPiece, size) {
		e.emit(port, to, p.EtherType(), piece.Bytes)
	}
}

// pieces yields p, or if it is longer than size, its fragments, each built in st.
func pieces(p *header.Packet, st *stage, size int) iter.Seq[*header.Packet] {
	return func(yield func(*header.Packet) bool) {
		if len(p.Bytes) <= size {
			yield(p)
			return
		}
		for from, more := 0, true; from < len(p.Payload) && more; {
			from = fragment.Cut(&st.Packet, st.buf, p, from, size)
			more = yield(&st.Packet)
		}
	}
}

// emit adds a frame to the burst. The first for each job answers for the frames that went into it.
func (e *Engine) emit(port pktio.Port, to header.MAC, etherType uint16, payload []byte) {
	b, link := e.burst, &e.setup.links[port]
	start := len(b.Arena)
	b.Arena = append(header.AppendEthernet(b.Arena, to, link.mac, link.vlan, etherType), payload...)
	b.Extras = append(b.Extras, pktio.Extra{})
	x := &b.Extras[len(b.Extras)-1]
	x.Offset, x.Len, x.Out = uint32(start), uint16(len(b.Arena)-start), port
	x.Before, x.Weight = uint16(e.job.index), uint16(min(e.job.weight, math.MaxUint16))
	e.job.weight = 0
	e.job.bytes += len(payload)
}
