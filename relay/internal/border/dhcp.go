package border

import (
	"time"

	"softwired/pktio"
	"softwired/relay/internal/header"
	"softwired/relay/internal/limit"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// DHCPv4 over IPv6 comes to the first of these ports as the draft has it, or to the second as RFC 7341 does.
const (
	dhcp4Port = 67
	dhcp6Port = 547
)

// Each worker's allowance of requests: in all, and from one party.
var (
	dhcpRate     = limit.Rate{Interval: 250 * time.Microsecond, Burst: 200}
	dhcpRateEach = limit.Rate{Interval: 20 * time.Millisecond, Burst: 50}
)

func (r *Router) isDHCP(p *header.Packet) bool {
	_, port := p.Ports()
	return len(r.table.Leasing) > 0 && r.on.Carries&pktio.Access != 0 && p.V6 && p.Proto == header.ProtoUDP &&
		(port == dhcp4Port || port == dhcp6Port) && !p.IsFragment() && !p.Src.Martian()
}

// dhcp hands a request to the control plane, for the first domain that it can be meant for and that allows its source.
func (r *Router) dhcp(p *header.Packet) verdict.Verdict {
	v := verdict.NotServed
	for _, d := range r.table.Leasing {
		if p.Dst != rules.AddrFrom(d.BRAddress) && !r.table.Links.Owns(p.Dst) {
			continue
		}
		switch {
		case !d.Allows(p.Src.IP()):
			v = verdict.SourceNotAllowed
			continue
		case !r.budgets.dhcp.Allow(dhcpRate, dhcpRateEach, r.party(p.Src), r.now):
			return verdict.RateLimited
		case len(p.Payload()) < header.UDPLen || header.Pseudo(p.Src, p.Dst, p.Proto, len(p.Payload())).Bytes(p.Payload()).Checksum() != 0:
			return verdict.BadChecksum
		}
		p.HasID = false
		p.WriteHeader() // with no extension headers
		return r.deliver(Parcel{EtherType: header.TypeIPv6, Packet: p.Bytes(), Domain: d.Name})
	}
	return v
}
