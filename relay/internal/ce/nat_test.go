package ce_test

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/google/gopacket/layers"

	. "softwired/internal/testkit/rig"
	"softwired/internal/tools/craft"
	"softwired/relay"
)

// A home is a MAP-E CE with its own NAT, and 252 ports of 192.0.2.18.
type home struct {
	*ce
	*testing.T
}

const lan, otherLAN, elsewhere = "192.168.1.2", "192.168.1.3", "10.9.9.9"

func newHome(t *testing.T, o relay.NATOptions) home {
	o.Router = relay.B4()
	return home{newCE(t, Example(t, "map-e"), exampleCE, func(e *relay.EdgeOptions) { e.NAT = o }), t}
}

// send gives the CE a packet, with no time passing.
func (h home) send(packets ...[]byte) {
	h.now -= time.Second
	h.take(packets...)
}

// out returns what leaves for a host's packet, without its tunnel, or nil.
func (h home) out(packet []byte) []byte {
	h.send(packet)
	if len(h.toRelay) == 0 {
		return nil
	}
	return h.toRelay[0][40:]
}

// in returns what reaches the LAN for a packet from the internet, or nil.
func (h home) in(packet []byte) []byte {
	h.send(IP(BR6, h.OuterAddress.String()).Tunnel(packet))
	if len(h.toLAN) == 0 {
		return nil
	}
	return h.toLAN[0]
}

// portOf returns the source port that a host's packet gets, or 0.
func (h home) portOf(packet []byte) int {
	switch left := h.out(packet); {
	case left == nil:
		return 0
	case left[9] == 1:
		return int(binary.BigEndian.Uint16(left[24:]))
	default:
		return int(binary.BigEndian.Uint16(left[20:]))
	}
}

func (h home) same(got, want []byte) {
	h.Helper()
	if (got == nil) != (want == nil) || got != nil && !craft.Same(got, want) {
		h.Errorf("got  %x\nwant %x", got, want)
	}
}

const fin, syn, rst, ack = 1, 2, 4, 16

// segment is TCP with these flags.
func segment(h craft.IP, src, dst int, flags byte) []byte {
	packet := h.TCP(src, dst, nil)
	sum := uint32(binary.BigEndian.Uint16(packet[36:])) + uint32(packet[33]) + 0xffff - uint32(flags)
	packet[33] = flags
	binary.BigEndian.PutUint16(packet[36:], uint16(sum%0xffff))
	return packet
}

var protocols = map[string]func(h craft.IP, src, dst int) []byte{
	"UDP": func(h craft.IP, src, dst int) []byte { return h.UDP(src, dst, Data(5)) },
	"TCP": func(h craft.IP, src, dst int) []byte { return h.SYN(src, dst, 1400) },
}

// RFC 4787, REQ-1 to 4 and 11; RFC 5382, REQ-1 and 7.
func TestEachHostPortHasOnePortToItself(t *testing.T) {
	for name, build := range protocols {
		h := newHome(t, relay.NATOptions{})
		given := map[int]bool{}
		for inside := 5000; inside < 5252; inside++ {
			to := []string{Host4, elsewhere}
			port := h.portOf(build(IP(lan, to[inside%2]), inside, 80))
			h.same(h.out(build(IP(lan, to[1-inside%2]), inside, 81)), build(IP(CE4, to[1-inside%2]), port, 81))
			holder, _ := h.Table.Holder(Addr(CE4), port)
			if given[port] || holder.Ports.PSID != 52 || port%2 != inside%2 {
				t.Fatalf("%s: port %d got %d", name, inside, port)
			}
			given[port] = true
		}
	}
}

func TestWhenEveryPortIsTaken(t *testing.T) {
	for _, apart := range []bool{false, true} {
		h := newHome(t, relay.NATOptions{KeepsPortsApart: apart})
		for inside := range 252 {
			h.portOf(IP(lan, Host4).UDP(5000+inside, 80, nil))
		}
		refused := IP(lan, Host4).UDP(6000, 80, nil)
		if h.out(refused) != nil || len(h.toLAN) != 1 {
			t.Fatal("two flows to one far end have one port")
		}
		h.same(h.toLAN[0], IP("192.0.0.8", lan).ICMP(3, 13, 0, refused)) // RFC 5508, REQ-8

		want := relay.NATCounters{Ports: 252, Sessions: 252, Refused: 2}
		port := h.portOf(IP(lan, elsewhere).UDP(6000, 80, nil))
		if !apart {
			h.same(h.in(IP(elsewhere, CE4).UDP(80, port, nil)), IP(elsewhere, lan).UDP(80, 6000, nil))
			want = relay.NATCounters{Ports: 252, Sessions: 253, Shared: 1, Refused: 1}
		}
		if got := h.ReadNAT(h.now); got != want {
			t.Errorf("got %+v, want %+v", got, want)
		}
		if h.portOf(IP(otherLAN, Host4).UDP(5000, 80, nil)) == 0 {
			t.Error("one host keeps all the ports from another")
		}
	}
}

func TestOneHostCannotTakeAllTheState(t *testing.T) {
	h := newHome(t, relay.NATOptions{})
	for i, host := range []string{lan, otherLAN, "192.168.1.4"} {
		for far := range relay.MaxSessions/2 + 5 {
			h.send(IP(host, Host4).UDP(5000, 1000+far, nil))
		}
		if got := h.ReadNAT(h.now).Sessions; got != min(1+i, 2)*relay.MaxSessions/2 {
			t.Errorf("%d hosts have %d sessions", 1+i, got)
		}
	}
	if got := h.ReadNAT(h.now + time.Hour); got.Sessions+got.Ports != 0 {
		t.Errorf("an hour later: %+v", got)
	}
}

// RFC 4787, REQ-5 and 6; RFC 5382, REQ-2 and 5; RFC 5508, REQ-1 and 2.
func TestTimers(t *testing.T) {
	up := IP(lan, Host4)
	tcp := func(flags ...byte) func(home) int { // out and in by turns
		return func(h home) (port int) {
			for i, f := range flags {
				if i%2 == 0 {
					port = h.portOf(segment(up, 5000, 80, f))
				} else if h.in(segment(Down4, 80, port, f)) == nil {
					t.Errorf("segment %d of %v did not pass", i, flags)
				}
			}
			return port
		}
	}
	udp := func(port int) []byte { return Down4.UDP(80, port, nil) }
	data := func(port int) []byte { return segment(Down4, 80, port, ack) }
	for name, c := range map[string]struct {
		start  func(home) int
		answer func(port int) []byte
		life   time.Duration
	}{
		"UDP": {func(h home) int { return h.portOf(up.UDP(5000, 80, nil)) }, udp, 5 * time.Minute},
		"UDP that is sent again": {func(h home) int {
			port := h.portOf(up.UDP(5000, 80, nil))
			h.now += 4 * time.Minute
			h.out(up.UDP(5000, 80, nil))
			return port
		}, udp, 5 * time.Minute},
		"a ping": {
			func(h home) int { return h.portOf(up.Ping(7, nil)) },
			func(id int) []byte { return Down4.Pong(id, nil) },
			time.Minute,
		},
		"a SYN":             {tcp(syn), data, 4 * time.Minute},
		"a connection":      {tcp(syn, syn|ack, ack), data, 124 * time.Minute},
		"simultaneous open": {tcp(syn, syn, syn|ack, syn|ack), data, 124 * time.Minute},
		"half closed":       {tcp(syn, syn|ack, fin|ack, ack), data, 124 * time.Minute},
		"reset":             {tcp(syn, syn|ack, ack, rst), data, 4 * time.Minute},
		"a forged reset":    {tcp(syn, syn|ack, ack, rst, ack), data, 124 * time.Minute},
	} {
		for _, late := range []bool{false, true} {
			h := newHome(t, relay.NATOptions{})
			port := c.start(h)
			h.now += c.life - time.Millisecond
			if late {
				h.now += 2 * time.Second
			}
			if passed := h.in(c.answer(port)) != nil; passed == late {
				t.Errorf("%s: passed %v, when late is %v", name, passed, late)
			}
		}
	}
}

// RFC 4787, REQ-8; RFC 5382, REQ-3 and 4.
func TestFiltering(t *testing.T) {
	for _, build := range protocols {
		for _, open := range []bool{false, true} {
			h := newHome(t, relay.NATOptions{EndpointIndependent: open})
			port := h.portOf(build(IP(lan, Host4), 5000, 80))
			h.same(h.in(build(Down4, 81, port)), build(IP(Host4, lan), 81, 5000))
			h.same(h.in(build(IP(elsewhere, CE4), 80, port)),
				map[bool][]byte{true: build(IP(elsewhere, lan), 80, 5000)}[open])
			if h.in(build(Down4, 80, port^1)) != nil || len(h.toRelay) > 0 {
				t.Error("an unmapped port was reached, or answered")
			}
		}
	}
}

// RFC 4787, REQ-7 and 9; RFC 5382, REQ-8; RFC 5508, REQ-7. The second host has the outside address for its own.
func TestHairpinning(t *testing.T) {
	for _, second := range []string{otherLAN, CE4} {
		for _, build := range protocols {
			h := newHome(t, relay.NATOptions{})
			first := h.portOf(build(IP(lan, Host4), 5000, 80))
			other := h.portOf(build(IP(second, Host4), 6000, 80))
			sent := build(IP(second, CE4), 6000, first)
			arrived := build(IP(CE4, lan), other, 5000)
			h.send(sent)
			h.same(slices.Concat(h.toLAN...), arrived)
			h.send(IP(lan, CE4).ICMP(3, 3, 0, arrived))
			h.same(slices.Concat(h.toLAN...), IP(CE4, second).ICMP(3, 3, 0, sent))
		}
	}
}

// RFC 4787, REQ-12; RFC 5382, REQ-9 and 10; RFC 5508, REQ-3 to 6 and 10.
func TestErrors(t *testing.T) {
	const router = "10.7.7.7"
	withOptions := func(packet []byte) []byte {
		packet = slices.Insert(slices.Clone(packet), 20, 1, 1, 1, 0)
		return Edited(packet, 0, 0x46, 0, 0, byte(len(packet)))
	}
	for _, sent := range [][]byte{
		IP(lan, Host4).UDP(5000, 80, nil),
		IP(lan, Host4).TCP(5000, 80, nil),
		IP(lan, Host4).Ping(7, nil),
		withOptions(IP(lan, Host4).UDP(5000, 80, nil)),
	} {
		h := newHome(t, relay.NATOptions{})
		left := h.out(sent)
		for _, kind := range [][2]uint8{{3, 4}, {3, 3}, {11, 0}} {
			h.same(h.in(IP(router, CE4).ICMP(kind[0], kind[1], 0, left)),
				IP(router, lan).ICMP(kind[0], kind[1], 0, Edited(sent, 4, left[4:6]...)))
		}
		damaged := IP(router, CE4).ICMP(11, 0, 0, left)
		badQuote := slices.Clone(left)
		damaged[22]++
		badQuote[10]++
		h.same(slices.Concat(h.in(damaged), h.in(IP(router, CE4).ICMP(11, 0, 0, badQuote)),
			h.in(IP(router, CE4).ICMP(11, 0, 0, Edited(left, 16, 11)))), nil)
		for range 6 {
			h.now += 55 * time.Second
			h.in(IP(router, CE4).ICMP(11, 0, 0, left))
		}
		if n := h.ReadNAT(h.now).Sessions; n != 0 {
			t.Errorf("errors kept %d sessions alive", n)
		}
	}
	h := newHome(t, relay.NATOptions{})
	came := Down4.UDP(80, h.portOf(IP(lan, Host4).UDP(5000, 80, nil)), nil)
	h.same(h.out(IP("192.168.1.1", Host4).ICMP(3, 1, 0, h.in(came))), Up4.ICMP(3, 1, 0, came))
	h.same(h.out(IP(lan, Host4).ICMP(3, 3, 0, IP(Host4, lan).UDP(80, 5001, nil))), nil)
}

// RFC 4787, REQ-13 and 14.
func TestFragmentsThroughTheNAT(t *testing.T) {
	h := newHome(t, relay.NATOptions{})
	big := IP(lan, Host4).WithDF().UDP(5000, 80, Data(1472))
	h.send(big)
	if len(h.toLAN) != 1 || h.toLAN[0][20] != 3 || h.toLAN[0][21] != 4 || !slices.Equal(h.toLAN[0][40:56], big[12:28]) {
		t.Errorf("with DF: %x", h.toLAN)
	}
	h.send(IP(lan, Host4).UDP(5000, 80, Data(1472)))
	if len(h.toRelay) != 2 || h.toRelay[0][47] != 0 {
		t.Errorf("without DF, %d fragments left", len(h.toRelay))
	}
	port := h.portOf(IP(lan, Host4).UDP(5000, 80, nil))
	for id := range uint16(5000) { // a flood of ones that never complete
		h.in(craft.Fragments(IP(elsewhere, CE4).UDP(80, port, Data(100)), 40, id)[1])
	}
	pieces := craft.Fragments(Down4.UDP(80, port, Data(100)), 40, 1)
	h.in(pieces[2])
	h.in(pieces[1])
	h.same(h.in(pieces[0]), IP(Host4, lan).UDP(80, 5000, Data(100)))
}

func TestTwoForwardsToOnePort(t *testing.T) {
	to := netip.MustParseAddrPort(lan + ":80")
	h := newHome(t, relay.NATOptions{
		Forwards: []relay.Forward{{Protocol: 6, Port: 1232, To: to}, {Protocol: 6, Port: 1233, To: to}},
	})
	for _, port := range []int{1232, 1233} {
		h.same(h.in(Down4.SYN(port+9, port, 1400)), IP(Host4, lan).SYN(port+9, 80, 1400))
		h.same(h.out(IP(lan, Host4).TCP(80, port+9, nil)), Up4.TCP(port, port+9, nil))
	}
}

func TestAWholeAddressIsTheRoutersToo(t *testing.T) {
	const public, router = "192.0.2.19", "192.0.0.2"
	h := home{
		newCE(t, Example(t, "lw4o6"), netip.MustParseAddrPort(public+":80"), func(e *relay.EdgeOptions) {
			e.NAT = relay.NATOptions{Router: relay.B4()}
		}),
		t,
	}
	h.same(h.in(IP(Host4, public).SYN(5000, 22, 1400)), IP(Host4, router).SYN(5000, 22, 1400))
	h.same(h.out(IP(router, Host4).TCP(22, 5000, nil)), IP(public, Host4).TCP(22, 5000, nil))
	refusal := segment(IP(router, Host4), 23, 5000, rst|ack)
	clear(refusal[24:28])
	h.same(h.out(refusal), nil) // RFC 5382, REQ-4
	if low := h.portOf(IP(lan, Host4).UDP(123, 123, nil)); low == 0 || low >= 1024 {
		t.Errorf("a well-known port got %d", low) // RFC 4787, REQ-3a
	}
	h.same(h.out(IP(lan, Host4).Raw(layers.IPProtocolGRE, Data(8))),
		IP(public, Host4).Raw(layers.IPProtocolGRE, Data(8)))
	h.same(h.in(IP(Host4, public).Raw(layers.IPProtocolGRE, Data(8))),
		IP(Host4, lan).Raw(layers.IPProtocolGRE, Data(8)))
}

func TestAskingForPorts(t *testing.T) {
	h := newHome(t, relay.NATOptions{})
	request := func(host string, inside int, port uint16, life time.Duration) relay.PortRequest {
		return relay.PortRequest{
			Protocol: 17, Inside: netip.MustParseAddrPort(fmt.Sprint(host, ":", inside)), Port: port, Lifetime: life,
		}
	}
	grant := func(r relay.PortRequest, want error) int {
		t.Helper()
		got, err := h.Grant(r, h.now)
		if !errors.Is(err, want) {
			t.Fatalf("%+v: %v, want %v", r, err, want)
		}
		return int(got.Port())
	}
	used := h.portOf(IP(lan, Host4).UDP(5001, 80, nil))
	if grant(request(lan, 5001, 1232, time.Hour), nil) != used ||
		grant(request(lan, 5000, 1232, time.Minute), nil) != 1232 ||
		grant(request(otherLAN, 5000, 1232, time.Hour), nil) == 1232 {
		t.Error("a port in use is kept, a free one is given, and a taken one is not")
	}
	h.same(h.in(IP(elsewhere, CE4).UDP(1, 1232, nil)), IP(elsewhere, lan).UDP(1, 5000, nil))
	insists := request(lan, 5002, 80, time.Hour)
	thief := request(lan, 5000, 0, 0)
	insists.Insists = true
	thief.Owner[0] = 1
	grant(insists, relay.ErrNotThat)
	grant(thief, relay.ErrNotOwner)
	grant(request(lan, 5001, 0, 0), nil)
	h.now += time.Minute + time.Second
	h.same(slices.Concat(h.in(IP(elsewhere, CE4).UDP(1, 1232, nil)), h.in(IP(elsewhere, CE4).UDP(1, used, nil))), nil)
	for inside := range 63 {
		grant(request(lan, 7000+inside, 0, time.Hour), nil)
	}
	grant(request(lan, 8000, 0, time.Hour), relay.ErrQuota)
}

func TestARuleWithoutTheForwardingFlagGoesThroughTheRelay(t *testing.T) {
	for to, unmeshed := range map[string][]int{Neighbor6: nil, BR6: {1}} {
		c := newCE(t, Example(t, "map-e"), exampleCE, func(e *relay.EdgeOptions) {
			e.NAT = relay.NATOptions{}
			e.Unmeshed = unmeshed
		})
		if p, _ := craft.Read(c.take(IP(lan, CE4).UDP(5000, 1236, nil)).toRelay[0]); p.Dst != Addr(to) {
			t.Errorf("it went to %s, want %s", p.Dst, to)
		}
	}
}
