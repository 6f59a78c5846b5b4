package border

import (
	"softwired/pktio"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// Parcel is relay.Parcel.
type Parcel struct {
	Port      pktio.Port
	Neighbor  [6]byte
	EtherType uint16
	Packet    []byte
	Domain    string
	Link      int
}

// Divert has the router call take with each packet for the control plane. take must copy what it
// keeps, must not block, and reports whether it had room.
func (r *Router) Divert(take func(Parcel) bool) { r.divert = take }

func (r *Router) toHost(from rules.Addr, etherType uint16, packet []byte) verdict.Verdict {
	var allowed bool
	if r.on.IsGateway(from) { // so that a flood does not take BGP and BFD down
		allowed = r.budgets.hostFromGateway[r.on.Number].Allow(r.policy.Rates.Host.Each, r.now)
	} else {
		allowed = r.budgets.host.Allow(r.policy.Rates.Host.All, r.policy.Rates.Host.Each, r.party(from), r.now)
	}
	if !allowed {
		return verdict.RateLimited
	}
	return r.deliver(Parcel{EtherType: etherType, Packet: packet})
}

// deliver addresses p as the frame in hand was, and hands it over. In a replay nobody takes it.
func (r *Router) deliver(p Parcel) verdict.Verdict {
	p.Port, p.Link = r.job.port, int(r.on.Number)
	r.sender.Put(p.Neighbor[:])
	if r.divert != nil && !r.divert(p) {
		return verdict.RateLimited
	}
	return verdict.Consumed
}
