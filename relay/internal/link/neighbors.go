package link

import (
	"cmp"
	"slices"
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

// LearnFrom learns from m if a gateway sent it, and reports whether one did.
func (l *Link) LearnFrom(m Message, now time.Duration) bool {
	if !l.IsGateway(m.Sender) {
		return false
	}
	l.hop(m.Sender).Learn(m, now)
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

// Solicit adds to b a question for the MAC of each gateway that has none fixed. The question goes to all
// stations, since the old MAC may be gone.
func (n *Neighbors) Solicit(b *pktio.Burst, links *Links, now time.Duration) {
	if now-n.asked < askUnknownEvery {
		return
	}
	n.asked = now
	routine := now-n.refreshed >= askEvery
	rejoin := now-n.joined >= joinEvery
	if routine {
		n.refreshed = now
	}
	if rejoin {
		n.joined = now
	}
	for i := range links.All {
		l := &links.All[i]
		joined := false
		for _, hop := range l.hops {
			switch {
			case hop.addr == (rules.Addr{}) || hop.fixed != 0 || !routine && hop.MAC() != 0:
			case hop.addr.Is4():
				question := Message{Asks: true, Sender: l.Addr[header.V4], SenderMAC: l.MAC, Target: hop.addr}
				l.Emit(b, header.Broadcast, header.TypeARP, appendARP(n.buf[:0], question, 0), len(b.Frames))
			default:
				from := cmp.Or(l.Addr[header.V6], l.LinkLocal)
				if !joined && (rejoin || routine && !hop.Alive(now)) {
					join(&n.made, n.buf[:], l.LinkLocal, from)
					n.multicast(b, l)
					joined = true
				}
				if hop.addr.Martian() {
					from = l.LinkLocal
				}
				solicit(&n.made, n.buf[:], hop.addr, from, l.MAC)
				n.multicast(b, l)
			}
		}
	}
}

// Groups returns the multicast MACs at which neighbours look for the link's addresses, and for these others.
func (l *Link) Groups(others ...rules.Addr) [][6]byte {
	macs := make([][6]byte, 1, 3+len(others))
	groupMAC(allNodes).Put(macs[0][:])
	for _, a := range append(others, l.LinkLocal, l.Addr[header.V6]) {
		var mac [6]byte
		groupMAC(solicitedGroup(a)).Put(mac[:])
		if !a.Is4() && !slices.Contains(macs, mac) {
			macs = append(macs, mac)
		}
	}
	return macs
}

func (n *Neighbors) multicast(b *pktio.Burst, l *Link) {
	l.Emit(b, groupMAC(n.made.Dst), header.TypeIPv6, n.made.Bytes(), len(b.Frames))
}
