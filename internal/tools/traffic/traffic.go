// Package traffic makes packets for any table, each with the packet that the relay should make of it.
package traffic

import (
	"errors"
	"math/rand/v2"
	"net/netip"

	"softwired/internal/tools/craft"
	"softwired/rules"
)

// A Flow is one subscriber's conversation with a host on the internet.
type Flow struct {
	Subscriber, Remote netip.AddrPort
	CE, Relay          netip.Addr // the two ends on the access network
	Translates         bool
	TCP                bool
}

// An Exchange is an IP packet that goes into the relay, and the one that should come out.
type Exchange struct{ In, Out []byte }

// Flows returns n flows of subscribers picked at random.
func Flows(t *rules.Table, n int, random *rand.Rand) ([]Flow, error) {
	prefixes, _ := t.Prefixes()
	if len(prefixes) == 0 {
		prefixes = []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")} // siit needs no rule
	}
	var flows []Flow
	for misses := 0; len(flows) < n; misses++ {
		if misses > 1<<22 {
			return nil, errors.New("no subscriber that may send was found; add a rule or a binding")
		}
		subscriber := netip.AddrPortFrom(Within(prefixes[random.IntN(len(prefixes))], random), uint16(random.Uint32()))
		remotes := remotes4
		if subscriber.Addr().Is6() {
			remotes = remotes6
		}
		if f, ok := Between(t, subscriber, netip.AddrPortFrom(Within(remotes[min(misses/64, 1)], random), 443)); ok {
			flows = append(flows, f)
			misses = 0
		}
	}
	return flows, nil
}

// Remote hosts come from the first of these, unless the table claims it.
var (
	remotes4 = [2]netip.Prefix{netip.MustParsePrefix("203.0.113.0/24"), netip.MustParsePrefix("0.0.0.0/0")}
	remotes6 = [2]netip.Prefix{netip.MustParsePrefix("2001:db8:eeee:3::/64"), netip.MustParsePrefix("2000::/3")}
)

// Between returns the flow of two ends, if the relay would pass it both ways.
func Between(t *rules.Table, subscriber, remote netip.AddrPort) (Flow, bool) {
	m := t.Find(rules.AddrFrom(subscriber.Addr()), int(subscriber.Port()))
	far := rules.AddrFrom(remote.Addr())
	path := &t.Paths()[m.Path]
	f := Flow{
		Subscriber: subscriber, Remote: remote, CE: m.To.IP(), Relay: path.Relay.IP(), Translates: path.Translates,
	}
	if path.Translates {
		f.Relay = path.DMR.Embed(uint32(far.Lo)).IP()
	}
	ordinary := far.Is4() && t.Remote(uint32(far.Lo)) || t.Remote6(far)
	isFarEnd := f.CE != f.Relay && m.To.Forwardable() && (!path.GlobalOnly || !m.To.Private())
	return f, ordinary && m.Miss == rules.Found && !path.OutsideSources && isFarEnd
}

// Within returns a random address in p.
func Within(p netip.Prefix, random *rand.Rand) netip.Addr {
	b := p.Masked().Addr().AsSlice()
	for i := range b {
		b[i] |= byte(random.Uint32()) & (0xff >> min(max(p.Bits()-8*i, 0), 8))
	}
	a, _ := netip.AddrFromSlice(b)
	return a
}

// payload returns what makes the packet on the internet's side size bytes long, if that can be.
func (f *Flow) payload(size int) []byte {
	return make([]byte, max(size-f.HeaderLen(), 0))
}

func (f *Flow) packet(h craft.IP, up bool, payload []byte) []byte {
	src, dst := int(f.Remote.Port()), int(f.Subscriber.Port())
	if up {
		src, dst = dst, src
	}
	if f.TCP {
		return h.TCP(src, dst, payload)
	}
	return h.UDP(src, dst, payload)
}

// largestWithoutDF is from RFC 7915, 5.1.
const largestWithoutDF = 1260

// Down returns a packet from the internet.
func (f *Flow) Down(size int) Exchange { return f.DownWith(f.payload(size)) }

// Up returns a packet from the subscriber.
func (f *Flow) Up(size int) Exchange { return f.UpWith(f.payload(size)) }

// HeaderLen returns the length of a packet with no payload, on the internet's side.
func (f *Flow) HeaderLen() int {
	const ipv4, ipv6, udp, tcp = 20, 40, 8, 20
	network, transport := ipv4, udp
	if f.Remote.Addr().Is6() {
		network = ipv6
	}
	if f.TCP {
		transport = tcp
	}
	return network + transport
}

// inner returns the header that the flow has on the internet's side.
func (f *Flow) inner(src, dst netip.AddrPort, payload []byte) craft.IP {
	return craft.IP{Src: src.Addr(), Dst: dst.Addr(), DF: f.HeaderLen()+len(payload) > largestWithoutDF}
}

// FromInternet returns the In of DownWith.
func (f *Flow) FromInternet(payload []byte) []byte {
	return f.packet(f.inner(f.Remote, f.Subscriber, payload), false, payload)
}

// FromSubscriber returns the In of UpWith.
func (f *Flow) FromSubscriber(payload []byte) []byte {
	outer := craft.IP{Src: f.CE, Dst: f.Relay}
	if f.Translates {
		return f.packet(outer, true, payload)
	}
	return outer.Tunnel(f.packet(f.inner(f.Subscriber, f.Remote, payload), true, payload))
}

// DownWith returns a packet from the internet that has a payload.
func (f *Flow) DownWith(payload []byte) Exchange {
	inner := f.inner(f.Remote, f.Subscriber, payload)
	outer := craft.IP{Src: f.Relay, Dst: f.CE}
	if f.Translates {
		return Exchange{f.FromInternet(payload), f.packet(outer.WithTTL(63), false, payload)}
	}
	outer.DF = inner.DF || inner.Src.Is6()
	return Exchange{f.FromInternet(payload), outer.Tunnel(f.packet(inner.WithTTL(63), false, payload))}
}

// UpWith returns a packet from the subscriber that has a payload.
func (f *Flow) UpWith(payload []byte) Exchange {
	inner := f.inner(f.Subscriber, f.Remote, payload)
	return Exchange{f.FromSubscriber(payload), f.packet(inner.WithTTL(63), true, payload)}
}
