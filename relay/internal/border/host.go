package border

import (
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// A PuntedPacket is one for the control plane. It has the fields of relay.PuntedPacket, which says what they mean.
type PuntedPacket struct {
	Neighbor  [6]byte
	EtherType uint16
	Packet    []byte
	Domain    string
	Link      int
}

// SetPunt has the router call take with each packet for the control plane. take must copy what it
// keeps, must not block, and reports whether it had room.
func (r *Router) SetPunt(take func(PuntedPacket) bool) { r.punt = take }

func (r *Router) toHost(from rules.Addr, etherType uint16, packet []byte) verdict.Verdict {
	var allowed bool
	if r.inLink.IsGateway(from) { // so that a flood does not take BGP and BFD down
		allowed = r.budgets.hostFromGateway[r.inLink.Number].Allow(r.policy.Rates.Host.Each, r.now)
	} else {
		allowed = r.budgets.host.Allow(r.policy.Rates.Host.All, r.policy.Rates.Host.Each, r.senderHash(from), r.now)
	}
	if !allowed {
		return verdict.RateLimited
	}
	return r.puntPacket(PuntedPacket{EtherType: etherType, Packet: packet})
}

// puntPacket addresses p as the frame in hand was, and hands it over. In a replay nobody takes it.
func (r *Router) puntPacket(p PuntedPacket) verdict.Verdict {
	p.Link = int(r.inLink.Number)
	r.sender.Put(p.Neighbor[:])
	if r.punt != nil && !r.punt(p) {
		return verdict.RateLimited
	}
	return verdict.Consumed
}
