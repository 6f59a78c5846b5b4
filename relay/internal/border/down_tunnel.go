package border

import (
	"softwired/pktio"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/header"
	"softwired/relay/internal/icmp"
	"softwired/relay/internal/tunnel"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// encapsulate sends a packet to a subscriber in a tunnel (RFC 2473, section 7, and RFC 4213, 3.2).
func (r *Router) encapsulate(p *header.Packet, to rules.Addr, via *fib.Adjacency, hairpin bool) verdict.Verdict {
	room := via.MTU - tunnel.Overhead(to)
	if via.IgnoreDF && r.pieceLen(p) > room {
		p.DF = false
	}
	if r.wouldLoop(p, to, via) {
		return verdict.RoutingLoop
	}
	if !isFarEnd(to, via) {
		return verdict.Martian
	}
	if r.isTooBig(p, room) {
		r.sendError(p, icmp.TooBig(p.V6, room), via, hairpin)
		return verdict.TooBig
	}
	p.Update()
	clampMSS(via, p)

	size := min(room, r.pieceLen(p))
	if p.Size() > size && r.cutsBeforeWrapping(p, via) {
		return r.wrapEachPiece(p, to, via, size)
	}
	tunnel.Wrap(p, via.Relay, to, via.MTU, r.ids.Next())
	return r.send(pktio.Access, p, via.MTU)
}

// wouldLoop reports whether a tunnel packet to this far end would come back to the relay, or go nowhere.
func (r *Router) wouldLoop(p *header.Packet, to rules.Addr, via *fib.Adjacency) bool {
	if to == via.Relay || to.Martian() {
		return true
	}
	return p.V6 && p != &r.generated && tunnel.Loops(p.Src, via.Relay)
}

// isFarEnd reports whether a tunnel may end at a. Over IPv4, the internet chooses that address.
func isFarEnd(a rules.Addr, via *fib.Adjacency) bool {
	return !a.Is4() || a.Forwardable() && !via.Refuses(a)
}

// isTooBig reports whether p's sender must be told to send less. IPv6 is always carried up to its minimum MTU.
func (r *Router) isTooBig(p *header.Packet, room int) bool {
	return p.V6 && p.Size() > max(room, header.IPv6MinMTU) || p.DF && r.pieceLen(p) > room
}

// cutsBeforeWrapping reports whether a packet that does not fit is itself cut, in place of the tunnel packet.
// A datagram that is in pieces anyway is cut further, which spares the CE putting the tunnel's together.
func (r *Router) cutsBeforeWrapping(p *header.Packet, via *fib.Adjacency) bool {
	cameInPieces := p.IsFragment() || r.state.largestFragment > 0
	tooLongToWrap := p.Size() > header.MaxLen-header.IPv6Len-header.FragmentLen
	return !p.V6 && (via.InnerFragmentation || cameInPieces || tooLongToWrap)
}

func (r *Router) wrapEachPiece(p *header.Packet, to rules.Addr, via *fib.Adjacency, size int) verdict.Verdict {
	for piece := range r.cutter.Pieces(p, &r.piece, size, r.newBuffer) {
		tunnel.Wrap(piece, via.Relay, to, via.MTU, r.ids.Next())
		exit, ok := r.exit(pktio.Access, piece)
		if !ok {
			return verdict.NoGateway
		}
		r.emit(pktio.Access, exit, piece)
	}
	return verdict.Forwarded
}
