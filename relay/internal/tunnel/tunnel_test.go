package tunnel_test

import (
	"testing"

	. "softwired/internal/testkit/rig"
	"softwired/internal/tools/craft"
	"softwired/relay/internal/header"
	"softwired/relay/internal/tunnel"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

func TestWrap(t *testing.T) {
	over4 := IP("192.88.99.1", "10.0.0.2")
	for name, c := range map[string]struct {
		inner []byte
		outer craft.IP
		mtu   int
	}{
		"the TOS is copied":              {Down4.WithTOS(0xb9).UDP(1, 2, nil), ToCE.WithTOS(0xb9), 1500},
		"IPv4's DF is copied":            {Down4.WithDF().UDP(1, 2, nil), over4.WithDF(), 1500},
		"IPv6 in IPv4 has DF":            {Down6.UDP(1, 2, nil), over4.WithDF(), 1500},
		"unless 1280 bytes need cutting": {Down6.UDP(1, 2, nil), over4, 1299},
	} {
		var p header.Packet
		p.Parse(append(make([]byte, header.Headroom), c.inner...), header.Headroom, header.IsIPv6(c.inner))
		tunnel.Wrap(&p, rules.AddrFrom(c.outer.Src), rules.AddrFrom(c.outer.Dst), c.mtu, 0)
		if !craft.Same(p.Bytes(), c.outer.Tunnel(c.inner)) {
			t.Errorf("%s: %x", name, p.Bytes())
		}
	}
}

func TestMergeECNIsFigure4OfRFC6040(t *testing.T) {
	const drop = 9
	// By the inner field and then the outer: Not-ECT, ECT(1), ECT(0), CE.
	for inner, row := range [4][4]uint8{{0, 0, 0, drop}, {1, 1, 1, 3}, {2, 1, 2, 3}, {3, 3, 3, 3}} {
		for outer, want := range row {
			tos := 0xb8 | uint8(inner)
			got, v := tunnel.MergeECN(uint8(outer), tos)
			if (v == verdict.Congestion) != (want == drop) || want != drop && got != 0xb8|want {
				t.Errorf("inner %d, outer %d: %#x, %v", inner, outer, got, v)
			}
			if tunnel.KeepsECN(uint8(outer), tos) && want != uint8(inner) {
				t.Errorf("inner %d, outer %d is said to stay", inner, outer)
			}
		}
	}
}

func TestLoops(t *testing.T) {
	for address, want := range map[string]bool{
		"2001:db8::5efe:c000:201": true, "2001:db8::200:5efe:c000:201": true, "2002:c000:201::1": true,
		"2001:db8::5efe:c000:202": false, "2001:db8::c000:201": false,
	} {
		if tunnel.Loops(rules.AddrFrom(Addr(address)), rules.AddrFrom(Addr("192.0.2.1"))) != want {
			t.Errorf("%s: want %t", address, want)
		}
	}
}
