package nat

import (
	"errors"
	"net/netip"
	"testing"
	"time"

	"softwired/rules"
)

const udp = 17

// sixteenPorts returns a NAT that has the ports 4096 to 4111.
func sixteenPorts(o Options) *NAT {
	return New(netip.MustParseAddr("192.0.2.18"), rules.PortSet{Length: 12, PSID: 256}, o, 1)
}

func host(n byte, port uint16) netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{192, 168, 1, n}), port)
}

func flow(inside netip.AddrPort, far string) pair {
	return pair{endpointOf(udp, inside), endpointOf(udp, netip.MustParseAddrPort(far))}
}

// RFC 4787, REQ-1, REQ-3 and REQ-4.
func TestAHostsPortKeepsOneOutsidePortOfItsOwnAndOfItsParity(t *testing.T) {
	nat := sixteenPorts(Options{})
	taken := map[uint16]bool{}
	for n := range byte(16) {
		inside := host(n, 5000+uint16(n))
		port := nat.leaving(flow(inside, "10.0.0.1:53")).mapping.outside.port
		again := nat.leaving(flow(inside, "10.0.0.2:80")).mapping.outside.port
		if port != again || taken[port] || port>>4 != 256 || port&1 != inside.Port()&1 {
			t.Errorf("%s got %d, and then %d", inside, port, again)
		}
		taken[port] = true
	}
}

func TestWithEveryPortTakenAFlowSharesOneOrIsRefused(t *testing.T) {
	for apart, want := range map[bool]Counters{
		false: {Ports: 16, Sessions: 17, Shared: 1},
		true:  {Ports: 16, Sessions: 16, Refused: 1},
	} {
		nat := sixteenPorts(Options{KeepsPortsApart: apart})
		for n := range byte(16) {
			nat.leaving(flow(host(n, 5000), "10.0.0.1:53"))
		}
		nat.leaving(flow(host(99, 5000), "10.0.0.2:53"))
		if got := nat.Counters(); got != want {
			t.Errorf("ports apart %t: got %+v, want %+v", apart, got, want)
		}
	}
}

func TestRequestsForPorts(t *testing.T) {
	nat := sixteenPorts(Options{Forwards: []Forward{{udp, 4111, host(9, 80)}}})
	ask := func(inside netip.AddrPort, port uint16) Request {
		return Request{Protocol: udp, Inside: inside, Port: port, Insists: true, Lifetime: time.Minute}
	}
	byAnother := ask(host(1, 1), 4096)
	byAnother.Owner[0] = 1
	for _, step := range []struct {
		name    string
		request Request
		want    error
	}{
		{"a free port", ask(host(1, 1), 4096), nil},
		{"the same again", ask(host(1, 1), 4096), nil},
		{"the same by another owner", byAnother, ErrNotOwner},
		{"another host's port", ask(host(2, 1), 4096), ErrNotThat},
		{"a forwarded port", ask(host(2, 1), 4111), ErrNotThat},
		{"a port outside the set", ask(host(2, 1), 4112), ErrNotThat},
		{"a second", ask(host(1, 2), 4097), nil},
		{"a third", ask(host(1, 3), 4098), nil},
		{"a fourth", ask(host(1, 4), 4099), nil},
		{"more than a quarter of the set", ask(host(1, 5), 4100), ErrQuota},
	} {
		got, err := nat.Grant(step.request)
		if !errors.Is(err, step.want) || err == nil && got.Port() != step.request.Port {
			t.Errorf("%s: got %s, %v", step.name, got, err)
		}
	}
	nat.Advance(2 * time.Minute)
	if _, err := nat.Grant(ask(host(2, 1), 4096)); err != nil {
		t.Error("once the first has run out:", err)
	}
}
