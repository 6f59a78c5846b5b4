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
	inLink := r.inLink
	switch {
	case link.IsND(p):
		m, v := link.ParseND(p)
		return r.neighbor(m, v, header.TypeIPv6, p.Bytes())
	case !r.answersFor(p.Dst) && !r.fib.Owns(p.Dst):
		return verdict.NotForRelay
	case p.Src.Martian() && !p.Src.IP().IsLinkLocalUnicast() || r.sender.IsGroup():
		return verdict.Martian
	case r.isDHCP(p):
		return r.dhcp(p, p)
	case inLink.Hosted && inLink.Owns(p.Dst) && !mayBePing(p):
		return r.toHost(p.Src, p.EtherType(), p.Bytes())
	}
	if p.IsFragment() && p.IsICMP() {
		if v := r.reassemble(p, fragment.Local); v != verdict.OK {
			return v
		}
	}
	if v := r.buildEchoReply(p); v != verdict.OK {
		return v
	}
	r.sendCut(r.state.port, link.Exit{Link: inLink, To: r.sender}, &r.generated, inLink.MTU)
	return verdict.Consumed
}

// mayBePing reports whether p is a ping, or a fragment of what could be one. The relay answers those itself.
func mayBePing(p *header.Packet) bool { return icmp.IsPing(p) || p.IsICMP() && p.IsFragment() }

// answerSubscriber takes a packet that came through a softwire to an address of the relay.
func (r *Router) answerSubscriber(p *header.Packet) verdict.Verdict {
	if v := r.buildEchoReply(p); v != verdict.OK {
		return v
	}
	r.sendGenerated(pktio.Nowhere)
	return verdict.Consumed
}

// buildEchoReply builds in r.own the reply to p, if p is a ping.
func (r *Router) buildEchoReply(p *header.Packet) verdict.Verdict {
	switch {
	case !icmp.IsPing(p):
		return verdict.NotServed
	case !r.budgets.pings.Allow(r.policy.Rates.Answers.All, r.policy.Rates.Answers.Each, r.senderHash(r.state.peer),
		r.now):
		return verdict.RateLimited
	case p.MessageSum().Checksum() != 0:
		return verdict.BadChecksum
	}
	icmp.Pong(&r.generated, r.newBuffer(p.Size()), p, r.ids.Next())
	r.state.unsentFrames = 0
	return verdict.OK
}

// answersFor reports whether a is the relay's on the link that the frame came from.
func (r *Router) answersFor(a rules.Addr) bool {
	if r.inLink.Owns(a) {
		return true
	}
	end := r.fib.Rules.Endpoint(a)
	return r.inLink.Carries&pktio.Access != 0 && end != 0 && !r.fib.Adjacencies[end].Translates
}

// proxies reports whether m asks for a subscriber's address in a subnet where the relay answers for those.
// A station that announces such an address as its own gets no answer.
func (r *Router) proxies(m link.Message) bool {
	inSubnet := r.inLink.ProxyARP.IsValid() && r.inLink.ProxyARP.Contains(m.Target.IP())
	return inSubnet && m.Target != m.Sender && !r.inLink.IsGateway(m.Target) &&
		r.fib.Rules.Find(m.Target, rules.NoPort).Claimed
}

// mayAnswerNeighbor draws on the allowance. Gateways have a reserve, so that a flood cannot hide the relay from them.
func (r *Router) mayAnswerNeighbor(sender rules.Addr, isGateway bool) bool {
	rate := &r.policy.Rates.Answers
	if r.budgets.neighbor.Allow(rate.All, rate.Each, r.hasher.Hash(sender, 0), r.now) {
		return true
	}
	return isGateway && r.budgets.gateway.Allow(rate.Each, r.now)
}

// neighbor takes an ARP or neighbour discovery message, as it was parsed.
func (r *Router) neighbor(m link.Message, v verdict.Verdict, etherType uint16, packet []byte) verdict.Verdict {
	if v != verdict.OK {
		return v
	}
	inLink := r.inLink
	fromGateway := inLink.LearnFrom(m, r.now)
	asked := m.Asks && (r.answersFor(m.Target) || r.proxies(m))
	switch {
	case !m.Asks && inLink.Hosted: // the host has neighbours of its own to resolve
		v := r.toHost(m.Sender, etherType, packet)
		if !fromGateway {
			return v
		}
	case !asked && !fromGateway:
		r.countWrongSide(func(l *link.Link) bool { return m.Asks && l.Owns(m.Target) })
		return verdict.NotForRelay
	case !asked:
	case !r.mayAnswerNeighbor(m.Sender, fromGateway):
		return verdict.RateLimited
	default:
		r.neighbors.Answer(r.burst, r.nextFrame, inLink, m, r.sender)
	}
	return verdict.Consumed
}
