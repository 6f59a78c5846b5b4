package border

import (
	"softwired/pktio"
	"softwired/relay/internal/fragment"
	"softwired/relay/internal/header"
	"softwired/relay/internal/icmp"
	"softwired/relay/internal/link"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// local takes a packet that is for the relay itself, or for a group.
func (r *Router) local(p *header.Packet) verdict.Verdict {
	on := r.on
	switch {
	case link.IsND(p):
		m, v := link.ParseND(p)
		return r.neighbor(m, v, header.TypeIPv6, p.Bytes())
	case !r.answersFor(p.Dst) && !r.table.Owns(p.Dst):
		return verdict.NotForRelay
	case p.Src.Martian() && !p.Src.IP().IsLinkLocalUnicast() || r.sender.IsGroup():
		return verdict.Martian
	case r.isDHCP(p):
		return r.dhcp(p, p)
	case on.Hosted && on.Owns(p.Dst) && !icmp.IsPing(p) && (!p.IsICMP() || !p.IsFragment()):
		return r.toHost(p.Src, p.EtherType(), p.Bytes())
	}
	if p.IsFragment() && p.IsICMP() {
		if v := r.collect(p, fragment.Local); v != verdict.OK {
			return v
		}
	}
	if v := r.pong(p); v != verdict.OK {
		return v
	}
	r.sendCut(r.job.port, link.Exit{Link: on, To: r.sender}, &r.own, on.MTU)
	return verdict.Consumed
}

// answerSubscriber takes a packet that came through a softwire to an address of the relay.
func (r *Router) answerSubscriber(p *header.Packet) verdict.Verdict {
	if v := r.pong(p); v != verdict.OK {
		return v
	}
	r.sendOwn(pktio.Nowhere)
	return verdict.Consumed
}

// pong builds in r.own the reply to p, if p is a ping.
func (r *Router) pong(p *header.Packet) verdict.Verdict {
	switch {
	case !icmp.IsPing(p):
		return verdict.NotServed
	case !r.budgets.pings.Allow(r.policy.Rates.Answers.All, r.policy.Rates.Answers.Each, r.party(r.job.peer), r.now):
		return verdict.RateLimited
	case p.MessageSum().Checksum() != 0:
		return verdict.BadChecksum
	}
	icmp.Pong(&r.own, r.room(p.Size()), p, r.ids.Next())
	r.job.weight = 0
	return verdict.OK
}

// answersFor reports whether a is the relay's on the link that the frame came from.
func (r *Router) answersFor(a rules.Addr) bool {
	if r.on.Owns(a) {
		return true
	}
	end := r.table.Rules.Endpoint(a)
	return r.on.Carries&pktio.Access != 0 && end != 0 && !r.table.Routes[end].Translates
}

// proxies reports whether m asks for a subscriber's address in a subnet where the relay answers for those.
// A station that announces such an address as its own gets no answer.
func (r *Router) proxies(m link.Message) bool {
	return r.on.ProxyARP.IsValid() && r.on.ProxyARP.Contains(m.Target.IP()) && m.Target != m.Sender && !r.on.IsGateway(m.Target) &&
		r.table.Rules.Find(m.Target, rules.NoPort).Claimed
}

// neighbor takes an ARP or neighbour discovery message, as it was parsed.
func (r *Router) neighbor(m link.Message, v verdict.Verdict, etherType uint16, packet []byte) verdict.Verdict {
	if v != verdict.OK {
		return v
	}
	on := r.on
	switch fromGateway, asked := on.Hear(m, r.now), m.Asks && (r.answersFor(m.Target) || r.proxies(m)); {
	case !m.Asks && on.Hosted: // the host has neighbours of its own to resolve
		if v := r.toHost(m.Sender, etherType, packet); !fromGateway {
			return v
		}
	case !asked && !fromGateway:
		r.noteStray(func(l *link.Link) bool { return m.Asks && l.Owns(m.Target) })
		return verdict.NotForRelay
	case !asked:
	case !r.budgets.neighbor.Allow(r.policy.Rates.Answers.All, r.policy.Rates.Answers.Each, r.hasher.Hash(m.Sender, 0), r.now) &&
		(!fromGateway || !r.budgets.gateway.Allow(r.policy.Rates.Answers.Each, r.now)): // a flood must not hide the relay from its gateway
		return verdict.RateLimited
	default:
		r.neighbors.Answer(r.burst, r.before, on, m, r.sender)
	}
	return verdict.Consumed
}
