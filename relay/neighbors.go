package relay

import (
	"cmp"
	"time"

	"softwired/pktio"
	"softwired/relay/internal/header"
	"softwired/relay/internal/neighbor"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

const (
	askUnknownEvery = 100 * time.Millisecond
	joinEvery       = time.Minute // well within the time for which a switch remembers
)

func (e *Engine) arp(packet []byte) verdict.Verdict {
	m, v := neighbor.ParseARP(packet)
	if v == verdict.OK {
		v = e.hear(m, header.TypeARP, packet)
	}
	if v != verdict.OK {
		return v
	}
	answer := neighbor.Message{Sender: m.Target, SenderMAC: e.setup.links[e.job.port].mac, Target: m.Sender}
	e.emit(e.job.port, m.SenderMAC, header.TypeARP, neighbor.AppendARP(e.own.buf[:0], answer, m.SenderMAC))
	return verdict.Consumed
}

func (e *Engine) nd(p *header.Packet) verdict.Verdict {
	m, v := neighbor.ParseND(p)
	if v == verdict.OK {
		v = e.hear(m, header.TypeIPv6, p.Bytes)
	}
	if v != verdict.OK {
		return v
	}
	neighbor.Advertise(&e.own.Packet, e.own.buf, m.Target, m.Sender, e.setup.links[e.job.port].mac)
	to := cmp.Or(m.SenderMAC, e.job.sender)
	if e.own.Dst == neighbor.AllNodes {
		to = neighbor.GroupMAC(neighbor.AllNodes)
	}
	e.emit(e.job.port, to, header.TypeIPv6, e.own.Bytes)
	return verdict.Consumed
}

// hear learns from m if the gateway sent it, and returns OK if m needs an answer.
func (e *Engine) hear(m neighbor.Message, etherType uint16, packet []byte) verdict.Verdict {
	link, f := &e.setup.links[e.job.port], family(etherType == header.TypeIPv6)
	fromGateway := m.Sender == link.gateway[f] && m.Sender != rules.Addr{}
	if fromGateway {
		link.learned[f].Learn(m, e.now)
	}
	switch asked := m.Asks && e.answersFor(m.Target); {
	case !m.Asks && link.hosted: // the host has neighbours of its own to resolve
		if v := e.toHost(m.Sender, etherType, packet); !fromGateway {
			return v
		}
		return verdict.Consumed
	case !asked && fromGateway:
		return verdict.Consumed
	case !asked:
		return verdict.NotForRelay
	case !e.budgets.neighbor.Allow(answerRate, answerRateEach, hash(m.Sender), e.now) &&
		(!fromGateway || !e.budgets.gateway.Allow(answerRateEach, e.now)): // a flood must not hide the relay from its gateway
		return verdict.RateLimited
	}
	e.job.weight = 0
	return verdict.OK
}

// askGateways asks for the MAC of each gateway that has none fixed. The question goes to all
// stations, since the old MAC may be gone.
func (e *Engine) askGateways() {
	if e.now-e.asked < askUnknownEvery {
		return
	}
	e.asked = e.now
	routine, join := e.now-e.refreshed >= neighbor.AskEvery, e.now-e.joined >= joinEvery
	if routine {
		e.refreshed = e.now
	}
	if join {
		e.joined = e.now
	}
	for port := pktio.Internet; port <= pktio.Access; port++ {
		link := &e.setup.links[port]
		for f, gateway := range link.gateway {
			unknown := link.nextHop(f) == 0
			if gateway == (rules.Addr{}) || link.fixedMAC != 0 || !routine && !unknown {
				continue
			}
			if f == four {
				question := neighbor.Message{Asks: true, Sender: link.addr[four], SenderMAC: link.mac, Target: gateway}
				e.emit(port, header.Broadcast, header.TypeARP, neighbor.AppendARP(e.own.buf[:0], question, 0))
				continue
			}
			if join || routine && !link.learned[six].Alive(e.now) {
				neighbor.Join(&e.own.Packet, e.own.buf, link.linkLocal, link.addr[six])
				e.emit(port, neighbor.GroupMAC(e.own.Dst), header.TypeIPv6, e.own.Bytes)
			}
			from := link.addr[six]
			if gateway.Martian() || from == (rules.Addr{}) {
				from = link.linkLocal
			}
			neighbor.Solicit(&e.own.Packet, e.own.buf, gateway, from, link.mac)
			e.emit(port, neighbor.GroupMAC(e.own.Dst), header.TypeIPv6, e.own.Bytes)
		}
	}
}
