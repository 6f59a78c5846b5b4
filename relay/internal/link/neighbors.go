package link

import (
	"cmp"
	"time"

	"softwired/pktio"
	"softwired/relay/internal/header"
	"softwired/rules"
)

const (
	askUnknownEvery = 100 * time.Millisecond
	joinEvery       = time.Minute // well within the time for which a switch remembers
)

// Neighbors is one worker's part in ARP and neighbour discovery.
type Neighbors struct {
	asked     time.Duration // when unknown gateways were last asked for their MAC
	refreshed time.Duration // when all were
	joined    time.Duration // when the multicast groups were last joined
	made      header.Packet
	buf       [128]byte
}

// NewNeighbors returns one that has not asked yet.
func NewNeighbors() *Neighbors {
	return &Neighbors{asked: -time.Hour, refreshed: -time.Hour, joined: -time.Hour}
}

// Hear learns from m if a gateway sent it, and reports whether one did.
func (l *Link) Hear(m Message, now time.Duration) bool {
	if !l.IsGateway(m.Sender) {
		return false
	}
	l.learned[header.Family(!m.Sender.Is4())].Learn(m, now)
	return true
}

// Answer adds to b the answer to the question m, which came from sender in the frame with this index.
func (n *Neighbors) Answer(b *pktio.Burst, index int, l *Link, m Message, sender header.MAC) {
	if m.Target.Is4() {
		answer := Message{Sender: m.Target, SenderMAC: l.MAC, Target: m.Sender}
		l.Emit(b, m.SenderMAC, header.TypeARP, appendARP(n.buf[:0], answer, m.SenderMAC), index)
		return
	}
	advertise(&n.made, n.buf[:], m.Target, m.Sender, l.MAC)
	to := cmp.Or(m.SenderMAC, sender)
	if n.made.Dst == allNodes {
		to = groupMAC(allNodes)
	}
	l.Emit(b, to, header.TypeIPv6, n.made.Bytes(), index)
}

// Ask adds to b a question for the MAC of each gateway that has none fixed. The question goes to all
// stations, since the old MAC may be gone.
func (n *Neighbors) Ask(b *pktio.Burst, links *Links, now time.Duration) {
	if now-n.asked < askUnknownEvery {
		return
	}
	n.asked = now
	routine, rejoin := now-n.refreshed >= askEvery, now-n.joined >= joinEvery
	if routine {
		n.refreshed = now
	}
	if rejoin {
		n.joined = now
	}
	for port := pktio.Internet; port <= pktio.Access; port++ {
		l := &links[port]
		for f, gateway := range l.gateway {
			switch unknown := l.NextHop(f == header.V6) == 0; {
			case gateway == (rules.Addr{}) || l.fixedMAC != 0 || !routine && !unknown:
			case f == header.V4:
				question := Message{Asks: true, Sender: l.Addr[f], SenderMAC: l.MAC, Target: gateway}
				l.Emit(b, header.Broadcast, header.TypeARP, appendARP(n.buf[:0], question, 0), len(b.Frames))
			default:
				if rejoin || routine && !l.learned[f].Alive(now) {
					join(&n.made, n.buf[:], l.LinkLocal, l.Addr[f])
					n.multicast(b, l)
				}
				from := l.Addr[f]
				if gateway.Martian() || from == (rules.Addr{}) {
					from = l.LinkLocal
				}
				solicit(&n.made, n.buf[:], gateway, from, l.MAC)
				n.multicast(b, l)
			}
		}
	}
}

func (n *Neighbors) multicast(b *pktio.Burst, l *Link) {
	l.Emit(b, groupMAC(n.made.Dst), header.TypeIPv6, n.made.Bytes(), len(b.Frames))
}
