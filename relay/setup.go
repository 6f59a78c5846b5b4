package relay

import (
	"cmp"
	"net/netip"
	"time"

	"softwired/pktio"
	"softwired/relay/internal/header"
	"softwired/relay/internal/link"
	"softwired/relay/internal/route"
	"softwired/rules"
)

// A Port is the relay's place on one link.
type Port struct {
	MAC                      [6]byte
	VLAN                     int // 0: untagged
	MTU                      int
	IPv4, IPv6               netip.Addr
	IPv4Gateway, IPv6Gateway netip.Addr
	GatewayMAC               [6]byte // if set, the gateways are not asked for theirs
	Hosted                   bool    // the host takes what comes for the port's addresses; see Engine.Divert
}

// A Setup is a table and two ports, worked out for engines. Any number of them may share it.
type Setup struct{ table *route.Table }

// NewSetup prepares a table for the ports. What previous, if not nil, learned of the same gateways is kept.
func NewSetup(t *rules.Table, internet, access Port, previous *Setup) *Setup {
	return &Setup{table: route.NewTable(t, link.Config(internet), link.Config(access), cmp.Or(previous, &Setup{}).table)}
}

// Assume takes mac for that of the port's gateways until they say otherwise, for a replay that
// starts after they were asked.
func (s *Setup) Assume(port pktio.Port, mac [6]byte) {
	s.table.Links[port].Assume(header.ReadMAC(mac[:]))
}

// A Gateway is the state of one next hop.
type Gateway struct {
	Address netip.Addr // unset if only its MAC was given
	MAC     [6]byte    // zero until it first answers
	Alive   bool       // it answered lately, or its MAC is fixed
}

// Gateways returns the next hops of a port. It is safe to call while engines run.
func (s *Setup) Gateways(port pktio.Port, now time.Duration) (all []Gateway) {
	for _, g := range s.table.Links[port].Gateways(now) {
		all = append(all, Gateway(g))
	}
	return all
}
