// Package nat is the CE's NAT, as RFC 4787, 5382 and 5508 want one. A kernel's cannot be made to be: it gives one
// port to several hosts while others are free, and filters by port.
//
// A mapping gives a host's port an outside port, whatever it talks to. It lives as long as any of its sessions, of
// which it has one for each far end, or as long as it was asked for.
package nat

import (
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"softwired/relay/internal/header"
	"softwired/rules"
)

// MaxSessions bounds the state. One host may have half.
const MaxSessions = 1 << 15

// Options say how a NAT behaves.
type Options struct {
	// Router is the address from which the CE's own host sends. It answers pings, and with a whole
	// address, gets all that is for no other host.
	Router netip.Addr
	// EndpointIndependent lets anybody reach a mapped port. Otherwise only addresses that it has sent to can.
	EndpointIndependent bool
	// KeepsPortsApart refuses a flow when every port is taken. Otherwise the flow shares a port.
	KeepsPortsApart bool
	Forwards        []Forward
}

// A Forward is a mapping that never ends, and that anybody can reach.
type Forward struct {
	Protocol uint8
	Port     uint16
	To       netip.AddrPort
}

// Counters say how a NAT fares.
type Counters struct {
	Ports, Sessions int    // now; a port that TCP and UDP both use counts once
	Shared, Refused uint64 // flows that found every port taken, or no room
}

// An endpoint is an address and port, of a protocol. An echo's identifier is its port.
type endpoint struct {
	ip    uint32
	port  uint16
	proto uint16 // wide, so that the key has no padding and hashes fast
}

func endpointOf(proto uint8, a netip.AddrPort) endpoint {
	return endpoint{uint32(rules.AddrFrom(a.Addr()).Lo), a.Port(), uint16(proto)}
}

// A pair is one end of a flow, on either side of the NAT, and the far end.
type pair struct{ near, far endpoint }

type mapping struct {
	inside, outside endpoint
	sessions        int
	open            time.Duration // until when anybody may reach it
	owner           [12]byte      // who asked for that
}

const forever = time.Duration(math.MaxInt64)

// A permit lets an address reach a mapping.
type permit struct {
	outside, inside endpoint
	from            uint32
}

type usage struct{ sessions, mappings, opened int }

// A NAT is the state of a NAT. It is not safe for concurrent use.
type NAT struct {
	Options
	public, router uint32
	whole          bool
	ports          []uint16 // that are given out unasked
	inSet          [1 << 10]uint64
	random         *rand.Rand

	byInside  map[endpoint]*mapping
	byOutside map[endpoint][]*mapping // more than one only if the port is shared
	out, in   map[pair]*session
	permits   map[permit]int32
	hosts     map[uint32]*usage

	now, swept      time.Duration
	shared, refused uint64
}

// New returns the NAT of an address, or of a share of it.
func New(public netip.Addr, set rules.PortSet, o Options, seed uint64) *NAT {
	t := &NAT{
		Options:   o,
		public:    uint32(rules.AddrFrom(public).Lo),
		router:    uint32(rules.AddrFrom(o.Router).Lo),
		whole:     set.Length == 0,
		random:    rand.New(rand.NewPCG(seed, 0)),
		byInside:  map[endpoint]*mapping{},
		byOutside: map[endpoint][]*mapping{},
		out:       map[pair]*session{},
		in:        map[pair]*session{},
		permits:   map[permit]int32{}, hosts: map[uint32]*usage{},
	}
	const firstEphemeral, lastEphemeral = 32768, 60999 // Linux's, which the router of a whole address uses as they are
	for _, r := range set.Ranges() {
		for port := max(r[0], 1); port <= r[1]; port++ {
			t.inSet[port/64] |= 1 << (port % 64)
			if !t.whole || port >= reservedPorts && (port < firstEphemeral || port > lastEphemeral) {
				t.ports = append(t.ports, uint16(port))
			}
		}
	}
	for _, f := range o.Forwards {
		inside := endpointOf(f.Protocol, f.To)
		if inside.ip == t.public {
			inside.ip = t.router
		}
		t.addMapping(inside, f.Port).open = forever
	}
	return t
}

// Ports below wellKnown have a meaning of their own. Of those, clients use the ones from reservedPorts up.
const reservedPorts, wellKnown = 600, 1024

func (t *NAT) outside(proto, port uint16) endpoint { return endpoint{t.public, port, proto} }

func (t *NAT) usageOf(host uint32) *usage {
	if t.hosts[host] == nil {
		t.hosts[host] = &usage{}
	}
	return t.hosts[host]
}

func (t *NAT) addMapping(inside endpoint, port uint16) *mapping {
	m := &mapping{inside: inside, outside: t.outside(inside.proto, port)}
	t.byOutside[m.outside] = append(t.byOutside[m.outside], m)
	if t.byInside[inside] == nil {
		t.byInside[inside] = m
	}
	t.usageOf(inside.ip).mappings++
	return m
}

// release forgets a mapping, if nothing holds it any more.
func (t *NAT) release(m *mapping) {
	if m.sessions > 0 || m.open != 0 {
		return
	}
	if t.byInside[m.inside] == m {
		delete(t.byInside, m.inside)
	}
	t.byOutside[m.outside] = slices.DeleteFunc(t.byOutside[m.outside], func(o *mapping) bool { return o == m })
	if len(t.byOutside[m.outside]) == 0 {
		delete(t.byOutside, m.outside)
	}
	t.hosts[m.inside.ip].mappings--
	if t.hosts[m.inside.ip].mappings == 0 {
		delete(t.hosts, m.inside.ip)
	}
}

// find returns a port for which usable holds, or 0. It prefers one of like's range, and then one of its parity
// (RFC 4787, REQ-3a and REQ-4), and starts at random (RFC 6056).
func (t *NAT) find(like uint16, usable func(port uint16) bool) uint16 {
	split, _ := slices.BinarySearch(t.ports, wellKnown)
	ranges := [2][]uint16{t.ports[split:], t.ports[:split]}
	if like < wellKnown {
		ranges[0], ranges[1] = ranges[1], ranges[0]
	}
	for _, ports := range ranges {
		other := uint16(0)
		start := t.random.IntN(len(ports) + 1)
		for i := range ports {
			port := ports[(start+i)%len(ports)]
			if (port^like)&1 == 0 && usable(port) {
				return port
			}
			if other == 0 && usable(port) {
				other = port
			}
		}
		if other != 0 {
			return other
		}
	}
	return 0
}

func (t *NAT) freePort(inside endpoint) uint16 {
	return t.find(inside.port, func(port uint16) bool { return t.byOutside[t.outside(inside.proto, port)] == nil })
}

// mappingFor returns the one through which a host's port can talk to a far end, or nil.
func (t *NAT) mappingFor(flow pair) *mapping {
	inside := flow.near
	m := t.byInside[flow.near]
	unused := func(port uint16) bool { return t.in[pair{t.outside(inside.proto, port), flow.far}] == nil }
	switch {
	case m != nil && unused(m.outside.port):
		return m
	case !hasPorts(uint8(inside.proto)): // it can be told only by its far end
		if m != nil || !unused(0) {
			return nil
		}
		return t.addMapping(inside, 0)
	}
	port := t.freePort(inside)
	if port == 0 && !t.KeepsPortsApart {
		port = t.find(inside.port, func(port uint16) bool {
			return unused(port) && t.byOutside[t.outside(inside.proto, port)][0].open == 0
		})
		t.shared += uint64(min(port, 1))
	}
	if port == 0 {
		port = t.takeFromGreedy(inside)
	}
	if port == 0 {
		return nil
	}
	return t.addMapping(inside, port)
}

// takeFromGreedy frees a port for a host that has few, if another host has most of them.
func (t *NAT) takeFromGreedy(inside endpoint) (port uint16) {
	if own := t.hosts[inside.ip]; own != nil && own.mappings >= len(t.ports)/4 {
		return 0
	}
	var oldest *session
	for _, s := range t.out {
		m := s.mapping
		mayTake := m.inside.proto == inside.proto && m.open == 0 && t.hosts[m.inside.ip].mappings > len(t.ports)/2
		if mayTake && (oldest == nil || s.ends < oldest.ends) {
			oldest = s
		}
	}
	if oldest == nil {
		return 0
	}
	for _, s := range t.out {
		if s.mapping.outside == oldest.mapping.outside {
			t.end(s)
		}
	}
	return oldest.mapping.outside.port
}

// Advance sets the time, and now and then forgets what has ended.
func (t *NAT) Advance(now time.Duration) {
	t.now = now
	if now-t.swept < time.Second {
		return
	}
	t.swept = now
	for _, s := range t.out {
		if max(s.ends, s.kept) <= now {
			t.end(s)
		}
	}
	for _, all := range t.byOutside {
		if m := all[0]; m.open != 0 && m.open <= now {
			t.close(m)
		}
	}
}

// Counters returns how many ports and sessions are in use, and how many flows found none free.
func (t *NAT) Counters() Counters {
	used := map[uint16]bool{}
	for outside, all := range t.byOutside {
		if (outside.proto == header.ProtoTCP || outside.proto == header.ProtoUDP) &&
			(all[0].open != forever || all[0].sessions > 0) {
			used[outside.port] = true
		}
	}
	return Counters{len(used), len(t.out), t.shared, t.refused}
}
