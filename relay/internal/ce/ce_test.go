package ce_test

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	. "softwired/internal/testkit/rig"
	"softwired/internal/testkit/sample"
	"softwired/internal/tools/craft"
	"softwired/internal/tools/traffic"
	"softwired/relay"
	"softwired/rules"
)

// A ce is an edge, and what it last sent.
type ce struct {
	*relay.Edge
	rules.Subscriber
	relay.Home
	now            time.Duration
	toLAN, toRelay [][]byte
}

func newCE(t testing.TB, table *rules.Table, at netip.AddrPort, more ...func(*relay.EdgeOptions)) *ce {
	s, err := table.Holder(at.Addr(), int(at.Port()))
	if err != nil {
		t.Fatal(err)
	}
	c := &ce{Subscriber: s}
	to := netip.AddrPortFrom(Addr(lan), at.Port())
	options := relay.EdgeOptions{
		Table:       table,
		Subscribers: []rules.Subscriber{s},
		MTU:         1500,
		Mesh:        true,
		NAT: relay.NATOptions{
			Router: relay.B4(), EndpointIndependent: true,
			Forwards: []relay.Forward{{Protocol: 6, Port: at.Port(), To: to}, {Protocol: 17, Port: at.Port(), To: to}},
		},
		Send: func(packet []byte, toAccess bool) {
			if toAccess {
				c.toRelay = append(c.toRelay, slices.Clone(packet))
			} else {
				c.toLAN = append(c.toLAN, slices.Clone(packet))
			}
		},
	}
	for _, edit := range more {
		edit(&options)
	}
	c.Edge = relay.NewEdge(options, 1)
	c.Home = c.Edge.Home(s)
	return c
}

func (c *ce) take(packets ...[]byte) *ce {
	c.toLAN = nil
	c.toRelay = nil
	c.now += time.Second
	for _, packet := range packets {
		c.Process(slices.Clone(packet), c.now)
	}
	return c
}

// inside returns a flow as it is on the LAN, where one host has the flow's port.
func (c *ce) inside(f traffic.Flow) traffic.Flow {
	if f.Subscriber.Addr().Is4() && f.Subscriber.Addr() == c.Inner.Addr() {
		f.Subscriber = netip.AddrPortFrom(Addr(lan), f.Subscriber.Port())
	}
	return f
}

var exampleCE = netip.MustParseAddrPort("192.0.2.18:1232")

// flowsOf returns flows whose subscribers have a port set.
func flowsOf(t testing.TB, table *rules.Table, n int, random *rand.Rand) []traffic.Flow {
	return slices.DeleteFunc(Flows(t, table, n, random), func(f traffic.Flow) bool {
		return f.Subscriber.Port() < 4096
	})
}

func TestTheEdgeIsTheRelaysMirror(t *testing.T) {
	for seed, mode := range sample.Modes {
		random := rand.New(rand.NewPCG(uint64(seed), 6))
		r := NewRig(t, BuildTable(t, sample.Domains(random, mode)))
		for _, f := range flowsOf(t, r.Table, 4, random) {
			c := newCE(t, r.Table, f.Subscriber)
			inside := c.inside(f)
			fromLAN, _ := craft.Read(inside.Up(100).Out)
			r.Expect(r.Send(Access, c.take(fromLAN.WithTTL(64).Raw(fromLAN.Proto, fromLAN.Payload)).toRelay...),
				Internet, f.Up(100).Out)

			want, _ := craft.Read(inside.Down(100).In)
			c.take(f.Down(100).Out)
			if len(c.toLAN) != 1 || !craft.Same(c.toLAN[0], want.WithTTL(63).Raw(want.Proto, want.Payload)) {
				t.Errorf("%s: %+v delivered %x", mode, f, c.toLAN)
			}
		}
	}
}

func TestTheEdgeChecksWhatArrives(t *testing.T) {
	fromNeighbor := IP(CE4, CE4).UDP(1236, 1232, nil)
	for name, c := range map[string]struct {
		config    string
		packet    []byte
		delivered int
	}{
		"a neighbour":             {"map-e", IP(Neighbor6, CE6).Tunnel(fromNeighbor), 1},
		"as another":              {"map-e", IP(Neighbor6, CE6).Tunnel(IP(CE4, CE4).UDP(1240, 1232, nil)), 0},
		"as the internet":         {"map-e", IP(Neighbor6, CE6).Tunnel(Down4.UDP(80, 1232, nil)), 0},
		"for another's port":      {"map-e", ToCE.Tunnel(Down4.UDP(80, 1236, nil)), 0},
		"the CGN":                 {"map-e", IP("2001:db8:c::1", CE6).Tunnel(Down4.UDP(80, 1232, nil)), 1},
		"a neighbour, translated": {"map-t", IP(Neighbor6, CE6).UDP(1236, 1232, nil), 1},
		"as another, translated":  {"map-t", IP(Neighbor6, CE6).UDP(1240, 1232, nil), 0},
		"any IPv6 host":           {"map-t", IP("2001:db8:aaaa::1", CE6).UDP(80, 1232, nil), 0},
		"a router's error": {
			"map-t", IP("2001:db8:aaaa::1", CE6).ICMP(2, 0, 1400, Up6.UDP(1232, 80, nil)), 1,
		},
		"an error about another's": {"map-t", IP("2001:db8:aaaa::1", CE6).ICMP(2, 0, 1400, Up6.UDP(1236, 80, nil)), 0},
		"an error about the tunnel's": {
			"map-e", IP("2001:db8:aaaa::1", CE6).ICMP(2, 0, 1400, FromCE.Tunnel(Up4.WithDF().UDP(1232, 80, nil))), 1,
		},
	} {
		edge := newCE(t, Example(t, c.config), exampleCE, func(o *relay.EdgeOptions) { o.CGN = Addr("2001:db8:c::1") })
		edge.take(IP(lan, "10.2.3.4").UDP(1232, 80, nil)).take(c.packet)
		if len(edge.toLAN) != c.delivered || len(edge.toRelay) > 0 {
			t.Errorf("%s: %d packets were delivered", name, len(edge.toLAN))
		}
		for _, packet := range edge.toLAN {
			if p, err := craft.Read(packet); err != nil || p.Residue() != 0 {
				t.Errorf("%s: a bad checksum in %x", name, packet)
			}
		}
	}
}

func TestTheEdgeTakesFragmentIDsFromItsPorts(t *testing.T) {
	for _, config := range []string{"map-t", "map-e"} {
		c := newCE(t, Example(t, config), exampleCE)
		ids := map[uint16]bool{}
		for range 252 {
			for _, packet := range c.take(craft.Fragments(IP(lan, "10.2.3.4").UDP(1232, 80, Data(3000)), 1000,
				7)...).toRelay {
				p, _ := craft.Read(packet)
				if p.IsTunnel() {
					p, _ = craft.Read(p.Payload)
				}
				ids[p.ID] = true
				if p.ID>>2&0xff != 0x34 || len(packet) > 1500 {
					t.Fatalf("%s: %d bytes with the ID %d", config, len(packet), p.ID)
				}
			}
		}
		if len(ids) != 252 {
			t.Errorf("%s: only %d IDs", config, len(ids))
		}
	}
}

func FuzzEdge(f *testing.F) {
	var edges []*ce
	var domains [][]rules.Domain
	for seed, mode := range sample.Modes {
		random := rand.New(rand.NewPCG(uint64(seed), 7))
		domains = append(domains, sample.Domains(random, mode))
		table := BuildTable(f, domains[seed])
		flow := flowsOf(f, table, 20, random)[0]
		edges = append(edges, newCE(f, table, flow.Subscriber))
		inside := edges[seed].inside(flow)
		for range 10 {
			for _, run := range [][][]byte{
				Vary(flow.Down(100).Out, flow.Up(60).In, random), Vary(inside.Up(100).Out, inside.Down(60).In, random),
			} {
				f.Add(uint8(seed), run[0], run[len(run)-1])
			}
		}
	}
	f.Fuzz(func(t *testing.T, seed uint8, first, second []byte) {
		which := int(seed) % len(edges)
		c := edges[which]
		c.now += time.Minute
		c.take(MendAll(first), MendAll(second))
		for i, packet := range slices.Concat(c.toRelay, c.toLAN) {
			p, err := craft.Read(packet)
			if err != nil || i < len(c.toRelay) && (len(packet) > 1500 || !c.Outer.Contains(p.Src)) {
				t.Fatalf("%v: %x", err, packet)
			}
			inner, _ := craft.Read(p.Payload)
			if i < len(c.toRelay) && !c.Mode.Translates() && p.IsTunnel() && IsPlain(inner) && !inner.IsTunnel() &&
				len(inner.Payload) >= 4 {
				if holder, _ := sample.Find(domains[which],
					netip.AddrPortFrom(inner.Src, binary.BigEndian.Uint16(inner.Payload))); holder != p.Src {
					t.Fatalf("it sent as %s: %x", holder, packet)
				}
			}
		}
		var n relay.Counters
		c.Read(&n)
		for _, dropped := range n.Dropped {
			n.Received -= dropped
		}
		if n.Received != n.Forwarded+n.Consumed+n.Held {
			t.Fatalf("%+v", n)
		}
	})
}
