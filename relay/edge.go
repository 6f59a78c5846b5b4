package relay

import (
	"cmp"
	"net/netip"
	"time"

	"softwired/relay/internal/fragment"
	"softwired/relay/internal/header"
	"softwired/relay/internal/icmp"
	"softwired/relay/internal/limit"
	"softwired/relay/internal/portmap"
	"softwired/relay/internal/tunnel"
	"softwired/relay/internal/verdict"
	"softwired/relay/internal/xlat"
	"softwired/rules"
)

// EdgeOptions say whose end of a softwire an Edge is.
type EdgeOptions struct {
	Table       *rules.Table
	Subscribers []rules.Subscriber // of one domain and one outer family; at most one for each inner family
	MTU         int                // of the access network
	Mesh        bool               // send straight to other subscribers
	CGN         netip.Addr         // another tunnel end to take packets from (SAM's N)

	// Send gets each packet that leaves, for the access network or else for the subscriber's own hosts.
	// The packet is good only until it returns.
	Send func(packet []byte, toAccess bool)
}

// An Edge is the subscriber's end: the relay's mapping and carriers, the other way round. It takes
// bare IP packets from a kernel that does the routing, and so leaves the TTL alone. It is not safe
// for concurrent use.
type Edge struct {
	EdgeOptions
	homes     [2]*home // by inner family
	lowestMTU int
	fragments *fragment.Store
	errors    limit.Bucket
	tally     tally
	id        uint32

	now    time.Duration
	frames int // that the packet in hand is made of

	received, inner, quote, quotedInner header.Packet
	made, own, piece, outerPiece        stage
	wholes                              [2][]byte
}

// A home is what the subscriber has in one inner family.
type home struct {
	rules.Subscriber
	rules.Path
	ports       *portmap.Map // nil unless the address is shared
	outer, mask rules.Addr   // the bits that all its outer addresses have
	room        int          // the longest inner packet
	turn        int          // in its ports, of the last identification
}

// NewEdge returns an edge. The seed is as for New.
func NewEdge(o EdgeOptions, seed uint64) *Edge {
	e := &Edge{EdgeOptions: o, id: uint32(seed), tally: tally{domains: make([]domainTally, 1)}}
	e.fragments = fragment.New(seed, e.tally.drop)
	for _, buf := range []*[]byte{&e.made.buf, &e.own.buf, &e.piece.buf, &e.outerPiece.buf, &e.wholes[0], &e.wholes[1]} {
		*buf = make([]byte, header.MaxLen+2*header.IPv6Len)
	}
	for _, s := range o.Subscribers {
		h := &home{Subscriber: s}
		h.survey(o.Table)
		if h.room = o.MTU - tunnel.Overhead(h.outer); h.Translates {
			h.room = o.MTU - xlat.Growth
		}
		if s.Ports.Length > 0 {
			h.ports = portmap.New(s.Ports)
		}
		e.homes[family(s.InnerAddress.Is6())] = h
		e.lowestMTU = min(cmp.Or(o.Table.Domains()[h.Path.Domain].LowestIPv6MTU, o.MTU), o.MTU)
	}
	return e
}

// survey finds the home's path, and which bits of its outer address vary with the inner address and port.
func (h *home) survey(t *rules.Table) {
	first := rules.AddrFrom(h.Inner.Addr())
	last, open := first, h.Inner.Addr().BitLen()-h.Inner.Bits()
	last.Hi, last.Lo = last.Hi|(1<<max(open-64, 0)-1), last.Lo|(1<<open-1)
	h.outer, h.mask = rules.AddrFrom(h.OuterAddress), rules.Addr{Hi: ^uint64(0), Lo: ^uint64(0)}
	for _, r := range h.Ports.Ranges() {
		for port := r[0]; port <= r[1]; port++ {
			for _, a := range [...]rules.Addr{first, last} {
				if m := t.Find(a, port); m.Miss == rules.Found && h.Outer.Contains(m.To.IP()) {
					h.Path, h.mask = t.Paths()[m.Path], rules.Addr{Hi: h.mask.Hi &^ (m.To.Hi ^ h.outer.Hi), Lo: h.mask.Lo &^ (m.To.Lo ^ h.outer.Lo)}
				}
			}
		}
	}
}

func (h *home) isOuter(a rules.Addr) bool {
	return (a.Hi^h.outer.Hi)&h.mask.Hi|(a.Lo^h.outer.Lo)&h.mask.Lo == 0
}

// A Home says what the kernel must do for one subscriber of an Edge.
type Home struct {
	OuterMask []byte // packets whose destination has the OuterAddress's bits under this mask are for the Edge
	MTU       int    // of the route into it
	// FirstPort starts the run, up to 65535, that the kernel's NAT must use. It is 0 for a whole address.
	FirstPort int
	// Inside returns the port in that run that stands for one of the subscriber's, or 0.
	Inside func(port int) int
}

// Home returns the Home of one of the subscribers.
func (e *Edge) Home(s rules.Subscriber) Home {
	h := e.homes[family(s.InnerAddress.Is6())]
	home := Home{OuterMask: header.AppendAddr6(nil, h.mask)[16-s.OuterAddress.BitLen()/8:], MTU: h.room, Inside: func(port int) int { return port }}
	if h.Inner6 {
		home.MTU = max(h.room, header.IPv6MinMTU)
	}
	if h.ports != nil {
		home.FirstPort, home.Inside = 1<<16-len(h.ports.Ports), h.ports.Inside
	}
	return home
}

// Process decides one IP packet, from either side, and may rewrite it.
func (e *Edge) Process(packet []byte, now time.Duration) {
	e.now, e.frames = now, 1
	e.tally.received++
	e.fragments.Expire(now)
	e.tally.count(e.sort(packet), &job{frames: e.frames}, 0)
}

// Read copies the counters to c. They have no Domains.
func (e *Edge) Read(c *Counters) { e.tally.read(c, e.fragments) }

func (e *Edge) sort(packet []byte) verdict.Verdict {
	p := &e.received
	if v := p.Parse(packet, len(packet) > 0 && packet[0]>>4 == 6); v != verdict.OK {
		return v
	}
	if p.Src.Martian() || p.Dst.Martian() {
		return verdict.Martian
	}
	for _, h := range e.homes {
		if h != nil && h.isOuter(p.Dst) {
			return e.arrive(p, h)
		}
	}
	if h := e.homes[family(p.V6)]; h != nil {
		return e.leave(p, h)
	}
	return verdict.NoRule
}

// whole holds p if it is a fragment, and returns OK once p is the whole datagram.
func (e *Edge) whole(p *header.Packet, stage uint8, tunnel rules.Addr) verdict.Verdict {
	if !p.IsFragment() {
		return verdict.OK
	}
	claim := fragment.Claim{Scope: fragment.Scope{Tunnel: tunnel, Stage: stage}, Owner: hash(p.Src) ^ hash(p.Dst)<<1, Frames: e.frames}
	whole, v := e.fragments.Add(p, e.wholes[stage], &claim, e.now)
	if e.frames += whole.Frames; v == verdict.OK && !p.V6 {
		p.DF = false // it came in pieces, and may go on in pieces
		header.IPv4(p.Bytes).SetFlags(0)
		p.Update()
	}
	return v
}

// locate returns the outer address for one of the home's own addresses and ports.
func (e *Edge) locate(h *home, ip rules.Addr, port int) (rules.Addr, bool) {
	if h.ports == nil {
		port = max(port, 0) // a rule may share addresses, though this one is not shared
	}
	m := e.Table.Find(ip, port)
	return m.To, m.Miss == rules.Found && h.isOuter(m.To) && h.Inner.Contains(ip.IP()) && (h.ports == nil || h.ports.Inside(max(port, 0)) != 0)
}

// neighbor returns the outer address of whoever else in the domain holds an address and port.
func (e *Edge) neighbor(h *home, ip rules.Addr, port int) (rules.Addr, bool) {
	m := e.Table.Find(ip, port)
	return m.To, m.Miss == rules.Found && m.Claimed && e.Table.Paths()[m.Path].Domain == h.Path.Domain
}

// deliver hands a packet to the subscriber's hosts. If p is an ICMP error, it is read again for its quote.
func (e *Edge) deliver(p *header.Packet, h *home) verdict.Verdict {
	if _, _, quoted := portsOf(p, &e.quote); h.ports != nil && (p.IsError() && !quoted || !h.ports.Back(p, &e.quote)) {
		return verdict.NoPort
	}
	h.clampMSS(p)
	e.Send(p.Bytes, false)
	return verdict.Forwarded
}

func (h *home) clampMSS(p *header.Packet) {
	if p.Proto == header.ProtoTCP && p.Offset == 0 {
		header.TCP(p.Payload).ClampMSS(uint16(h.room - tunnel.Overhead(p.Src) - header.TCPLen))
	}
}

// complain tells one of the subscriber's hosts about p, which is as the internet would see it.
func (e *Edge) complain(p *header.Packet, k header.Kind, h *home) {
	from := dummySource
	if p.V6 {
		from = rules.AddrFrom(h.InnerAddress)
	}
	if icmp.Allowed(p) && e.errors.Allow(errorRateEach, e.now) {
		icmp.Error(&e.own.Packet, e.own.buf, k, from, p, e.nextID(h))
		e.deliver(&e.own.Packet, h)
	}
}

// nextID takes identifications from the port set, so that those of subscribers who share an address
// never meet in one reassembly (RFC 7597, 8.3.3).
func (e *Edge) nextID(h *home) uint32 {
	if h.ports != nil {
		h.turn = (h.turn + 1) % len(h.ports.Ports)
		return uint32(h.ports.Ports[h.turn])
	}
	e.id++
	return e.id
}
