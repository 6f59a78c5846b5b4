// Package ce is what the subscriber's end decides: the relay's mapping and carriers, the other way round.
// It takes bare IP packets from a kernel that does the routing, and so leaves the TTL alone.
package ce

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"softwired/relay/internal/ce/nat"
	"softwired/relay/internal/count"
	"softwired/relay/internal/fragment"
	"softwired/relay/internal/header"
	"softwired/relay/internal/icmp"
	"softwired/relay/internal/limit"
	"softwired/relay/internal/tunnel"
	"softwired/relay/internal/verdict"
	"softwired/relay/internal/xlat"
	"softwired/rules"
)

// Options is relay.EdgeOptions.
type Options struct {
	Table       *rules.Table
	Subscribers []rules.Subscriber
	MTU         int
	Mesh        bool
	CGN         netip.Addr
	Send        func(packet []byte, toAccess bool)

	NAT      nat.Options
	UsesCGN  bool
	Unmeshed []int
}

// B4 is the address of a CE that has no other (RFC 6333, 5.7).
var B4 = netip.AddrFrom4([4]byte{192, 0, 0, 2})

// datagrams is how many a CE can put together at once.
const datagrams = 1 << 10

// A CE is the state of one end. It is not safe for concurrent use.
type CE struct {
	*Options
	homes     [2]*home // by inner family
	lowestMTU int
	fragments *fragment.Store
	errors    limit.Bucket
	counters  count.Counters
	id        uint32

	now    time.Duration
	frames int // that the packet in hand is made of

	received, inner, quote, quotedInner header.Packet
	own, piece                          header.Packet
	cutter                              fragment.Cutter
	arena                               []byte // for the packet in hand, and all that is made of it
}

// A home is what the subscriber has in one inner family.
type home struct {
	rules.Subscriber
	rules.Path
	ports       []uint16   // in order; nil unless the address is shared
	nat         *nat.NAT   // nil for IPv6, and for a home that has no public address
	outer, mask rules.Addr // the bits that all its outer addresses have
	room        int        // the longest inner packet
	lastIDIndex int        // in its ports, of the last identification
}

// New returns a CE. The seed varies its hashes and identifications.
func New(o *Options, seed uint64) *CE {
	c := &CE{Options: o, id: uint32(seed), counters: count.Counters{Accounts: make([]count.Account, 1)}}
	hasher := limit.NewHasher(seed)
	c.fragments = fragment.New(datagrams, seed, fragment.Callbacks{
		Lost: c.counters.Drop, Room: c.newBuffer, HashOwner: func(a rules.Addr) uint64 { return hasher.Hash(a, 0) },
	})
	for _, s := range o.Subscribers {
		h := &home{Subscriber: s}
		h.findPath(o.Table)
		h.room = o.MTU - tunnel.Overhead(h.outer)
		if h.Translates {
			h.room = o.MTU - xlat.Growth
		}
		if s.Ports.Length > 0 {
			h.ports = portsIn(s.Ports)
		}
		if s.InnerAddress.Is4() && s.InnerAddress != B4 {
			h.nat = nat.New(s.Inner.Addr(), s.Ports, o.NAT, seed)
		}
		c.homes[header.Family(s.InnerAddress.Is6())] = h
		if s.InnerAddress == B4 {
			continue
		}
		c.lowestMTU = min(cmp.Or(o.Table.Domains()[h.Path.Domain].LowestIPv6MTU, o.MTU), o.MTU)
	}
	c.lowestMTU = cmp.Or(c.lowestMTU, o.MTU)
	return c
}

// portsIn leaves out port 0, which stands for none.
func portsIn(set rules.PortSet) (ports []uint16) {
	for _, r := range set.Ranges() {
		for port := max(r[0], 1); port <= r[1]; port++ {
			ports = append(ports, uint16(port))
		}
	}
	return ports
}

// NAT returns the NAT as it stands at a time, or nil.
func (c *CE) NAT(now time.Duration) *nat.NAT {
	h := c.homes[header.V4]
	if h == nil || h.nat == nil {
		return nil
	}
	h.nat.Advance(now)
	return h.nat
}

// findPath finds the home's path, and which bits of its outer address vary with the inner address and port.
func (h *home) findPath(t *rules.Table) {
	first := rules.AddrFrom(h.Inner.Addr())
	last := first
	open := h.Inner.Addr().BitLen() - h.Inner.Bits()
	last.Hi |= (1<<max(open-64, 0) - 1)
	last.Lo |= (1<<open - 1)
	h.outer = rules.AddrFrom(h.OuterAddress)
	h.mask = rules.Addr{Hi: ^uint64(0), Lo: ^uint64(0)}
	if h.InnerAddress == B4 {
		return
	}
	for _, r := range h.Ports.Ranges() {
		for port := r[0]; port <= r[1]; port++ {
			for _, a := range [...]rules.Addr{first, last} {
				if m := t.Find(a, port); m.Miss == rules.Found && h.Outer.Contains(m.To.IP()) {
					h.mask = rules.Addr{
						Hi: h.mask.Hi &^ (m.To.Hi ^ h.outer.Hi), Lo: h.mask.Lo &^ (m.To.Lo ^ h.outer.Lo),
					}
					h.Path = t.Paths()[m.Path]
				}
			}
		}
	}
}

func (h *home) isOuter(a rules.Addr) bool {
	return (a.Hi^h.outer.Hi)&h.mask.Hi|(a.Lo^h.outer.Lo)&h.mask.Lo == 0
}

// Home is relay.Home.
type Home struct {
	OuterMask []byte
	MTU       int
}

// Home returns the Home of one of the subscribers.
func (c *CE) Home(s rules.Subscriber) Home {
	h := c.homes[header.Family(s.InnerAddress.Is6())]
	home := Home{
		OuterMask: header.AppendAddr6(nil, h.mask)[16-s.OuterAddress.BitLen()/8:],
		MTU:       h.room,
	}
	if h.Inner6 {
		home.MTU = max(h.room, header.IPv6MinMTU)
	}
	return home
}

// Process decides one IP packet, from either side, and may rewrite it.
func (c *CE) Process(packet []byte, now time.Duration) {
	c.now = now
	c.frames = 1
	c.arena = c.arena[:0]
	c.counters.Received++
	c.fragments.Expire(now)
	c.NAT(now)
	v := c.dispatch(packet)
	c.fragments.Flush()
	c.counters.Count(v, 0, false, c.frames, 0)
}

// newBuffer returns a buffer to which a packet of n bytes can be appended. It is good until the next Process.
func (c *CE) newBuffer(n int) []byte {
	start := len(c.arena)
	c.arena = slices.Grow(c.arena, header.Headroom+n)[:start+header.Headroom+n]
	return c.arena[start : start+header.Headroom]
}

// Counters returns the counters, and the store that counts what is held.
func (c *CE) Counters() (*count.Counters, *fragment.Store) { return &c.counters, c.fragments }

// answerRate is the allowance of errors and of answers to pings.
var answerRate = limit.Rate{Interval: 10 * time.Millisecond, Burst: 64}

func (c *CE) dispatch(packet []byte) verdict.Verdict {
	p := &c.received
	buf := c.newBuffer(len(packet))
	if v := p.Parse(append(buf, packet...), len(buf), header.IsIPv6(packet)); v != verdict.OK {
		return v
	}
	if p.Src.Martian() || p.Dst.Martian() {
		return verdict.Martian
	}
	for _, h := range c.homes {
		if h != nil && h.isOuter(p.Dst) {
			return c.fromAccess(p, h)
		}
	}
	if h := c.homes[header.Family(p.V6)]; h != nil {
		return c.sendUp(p, h)
	}
	return verdict.NoRule
}

// reassemble holds p if it is a fragment, and returns OK once p is the whole datagram.
func (c *CE) reassemble(p *header.Packet, stage fragment.Stage, tunnel rules.Addr) verdict.Verdict {
	if !p.IsFragment() {
		return verdict.OK
	}
	var place fragment.Place
	c.fragments.Locate(&place, p, stage, tunnel)
	claim := fragment.Request{
		Class: fragment.Reassembled, Owner: rules.Addr{Hi: p.Src.Hi ^ p.Dst.Lo, Lo: p.Src.Lo}, Frames: c.frames,
	}
	v := c.fragments.Add(&place, p, &claim, c.now)
	c.frames = claim.Frames
	if v == verdict.OK && !p.V6 {
		p.DF = false // it came in pieces, and may go on in pieces
		header.IPv4(p.Bytes()).SetFlags(0)
		p.Update()
	}
	return v
}

// locate returns the outer address for one of the home's own addresses and ports.
func (c *CE) locate(h *home, ip rules.Addr, port int) (rules.Addr, bool) {
	if h.ports == nil {
		port = max(port, 0) // a rule may share addresses, though this one is not shared
	}
	m := c.Table.Find(ip, port)
	_, isOwnPort := slices.BinarySearch(h.ports, uint16(max(port, 0)))
	return m.To, m.Miss == rules.Found && h.isOuter(m.To) && h.Inner.Contains(ip.IP()) && (h.ports == nil || isOwnPort)
}

// neighbor returns the outer address of whoever else in the domain holds an address and port.
func (c *CE) neighbor(h *home, ip rules.Addr, port int) (rules.Addr, bool) {
	m := c.Table.Find(ip, port)
	return m.To, m.Miss == rules.Found && m.Claimed && c.Table.Paths()[m.Path].Domain == h.Path.Domain
}

// deliver hands a packet to the subscriber's hosts. If p is an ICMP error, it is read again for its quote.
func (c *CE) deliver(p *header.Packet, h *home) verdict.Verdict {
	switch _, _, quoted := p.FlowPorts(&c.quote); {
	case h.nat == nil || p.Dst.IP() != h.Inner.Addr():
	case p.IsError() && !quoted:
		return verdict.BadQuote
	default:
		if v := h.nat.In(p, &c.quote); v != verdict.OK {
			return v
		}
	}
	return c.deliverToHosts(p, h)
}

// deliverToHosts passes on a packet that is already as the hosts see it.
func (c *CE) deliverToHosts(p *header.Packet, h *home) verdict.Verdict {
	h.clampMSS(p)
	c.Send(p.Bytes(), false)
	return verdict.Forwarded
}

func (h *home) clampMSS(p *header.Packet) {
	if p.Proto == header.ProtoTCP && p.Offset == 0 {
		header.TCP(p.Payload()).ClampMSS(uint16(h.room - tunnel.Overhead(p.Src) - header.TCPLen))
	}
}

// sendError tells one of the subscriber's hosts about p, which is as the internet would see it, or as it came
// from that host.
func (c *CE) sendError(p *header.Packet, k header.Kind, h *home) {
	from := icmp.DummySource
	if p.V6 {
		from = rules.AddrFrom(h.InnerAddress)
	}
	if icmp.Allowed(p) && c.errors.Allow(answerRate, c.now) {
		icmp.Error(&c.own, c.newBuffer(icmp.MaxLen(p.V6)), k, from, p, c.nextID(h))
		if h.Inner.Contains(p.Src.IP()) {
			c.deliver(&c.own, h)
		} else {
			c.deliverToHosts(&c.own, h)
		}
	}
}

// nextID takes identifications from the port set, so that those of subscribers who share an address
// never meet in one reassembly (RFC 7597, 8.3.3).
func (c *CE) nextID(h *home) uint32 {
	if h.ports != nil {
		h.lastIDIndex = (h.lastIDIndex + 1) % len(h.ports)
		return uint32(h.ports[h.lastIDIndex])
	}
	c.id++
	return c.id
}
