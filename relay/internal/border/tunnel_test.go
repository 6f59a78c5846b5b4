package border_test

import (
	"encoding/hex"
	"slices"
	"testing"

	"github.com/google/gopacket/layers"

	. "softwired/internal/testkit/rig"
	"softwired/internal/tools/craft"
)

func TestIPv4InIPv6(t *testing.T) {
	const notECT, ect1, ect0, congested = 0, 1, 2, 3
	up := func(outer, inner uint8) []byte {
		return FromCE.WithTOS(outer).Tunnel(Up4.WithTOS(inner).UDP(1232, 80, nil))
	}
	left := func(ecn uint8) []byte { return Up4.WithTTL(63).WithTOS(ecn).UDP(1232, 80, nil) }
	big := Down4.WithDF().UDP(80, 1232, Data(1433))
	passed := Down4.WithDF().WithTTL(63).UDP(80, 1232, Data(1400))
	limit := []byte{4, 0, 4, 1, 4, 1, 1, 0}

	check(t, "map-e", map[string]behaviour{
		"the TOS is copied out": {
			"",
			Internet,
			Down4.WithTOS(0xba).TCP(80, 1232, Data(9)),
			"forwarded",
			Access,
			ToCE.WithTOS(0xba).Tunnel(Down4.WithTOS(0xba).WithTTL(63).TCP(80, 1232, Data(9))),
		},
		"leaving the tunnel costs a hop":  {"", Access, up(0, 0), "forwarded", Internet, left(0)},
		"a congestion mark is copied in":  {"", Access, up(congested, ect0), "forwarded", Internet, left(congested)},
		"ECT(1) is copied in":             {"", Access, up(ect1, ect0), "forwarded", Internet, left(ect1)},
		"a mark that cannot be passed on": {"", Access, up(congested, notECT), "congestion", 0, nil},
		"the encapsulation limit is taken": {
			"",
			Access,
			FromCE.Raw(layers.IPProtocolIPv6Destination, slices.Concat(limit, up(0, 0)[40:])),
			"forwarded",
			Internet,
			left(0),
		},
		"the MSS is clamped": {
			"",
			Access,
			FromCE.Tunnel(Up4.SYN(1232, 80, 1460)),
			"forwarded",
			Internet,
			Up4.WithTTL(63).SYN(1232, 80, 1420),
		},
		"a hairpin costs one hop": {
			"",
			Access,
			FromCE.Tunnel(IP(CE4, CE4).UDP(1232, 1236, nil)),
			"forwarded",
			Access,
			IP(BR6, Neighbor6).Tunnel(IP(CE4, CE4).WithTTL(63).UDP(1232, 1236, nil)),
		},
		"a neighbour's port is spoofed": {"", Access, FromCE.Tunnel(Up4.UDP(1236, 80, nil)), "spoofed_source", 0, nil},
		"another's address is spoofed": {
			"", Access, FromCE.Tunnel(IP("192.0.2.19", Host4).UDP(1232, 80, nil)), "spoofed_source", 0, nil,
		},
		"DF and too big tells the sender": {"", Internet, big, "too_big", Internet, ownError4(Host4, 3, 4, 1460, big)},
		"the TTL runs out inside": {
			"", Access, FromCE.Tunnel(Up4.WithTTL(1).UDP(1232, 80, nil)),
			"ttl_expired", Access, ToCE.Tunnel(ownError4(CE4, 11, 0, 0, Up4.WithTTL(1).UDP(1232, 80, nil))),
		},
		"too big in the tunnel reaches the source": {
			"", Access, IP("2001:db8:eeee:c::1", BR6).ICMP(2, 0, 1400, ToCE.Tunnel(passed)[:1232]),
			"consumed", Internet, ownError4(Host4, 3, 4, 1360, passed),
		},
		"an error about a packet that the relay would not send": {
			"",
			Access,
			IP("2001:db8:eeee:c::1", BR6).ICMP(2, 0, 1400, IP(BR6, Neighbor6).Tunnel(passed)[:1232]),
			"bad_quote",
			0,
			nil,
		},
		"the relay's tunnel end answers pings": {
			"", Access, FromCE.Ping(1, Data(4)), "consumed", Access, ToCE.Pong(1, Data(4)),
		},
	})
	check(t, "map-e", map[string]behaviour{
		"the legacy interface ID": {
			`iid = "legacy"`,
			Internet,
			Down4.UDP(80, 1232, nil),
			"forwarded",
			Access,
			IP(BR6, "2001:db8:12:3400:c0:2:1200:3400").Tunnel(Down4.WithTTL(63).UDP(80, 1232, nil)),
		},
	})
}

func TestBindings(t *testing.T) {
	const b4 = "2001:db8:12:3400::1"
	check(t, "lw4o6", map[string]behaviour{
		"a bound port": {
			"",
			Internet,
			Down4.UDP(80, 1024, nil),
			"forwarded",
			Access,
			IP(BR6, b4).Tunnel(Down4.WithTTL(63).UDP(80, 1024, nil)),
		},
		"an unbound port":         {"", Internet, Down4.UDP(80, 1023, nil), "no_binding", 0, nil},
		"an unbound pool address": {"", Internet, IP(Host4, "192.0.2.200").UDP(80, 1024, nil), "no_binding", 0, nil},
		"icmp_on_drop says so": {
			"icmp_on_drop = true",
			Internet,
			Down4.UDP(80, 1023, nil),
			"no_binding",
			Internet,
			ownError4(Host4, 3, 1, 0, Down4.UDP(80, 1023, nil)),
		},
		"outside allowed_sources": {
			`allowed_sources = ["2001:db8:99::/48"]`,
			Access,
			IP(b4, BR6).Tunnel(Up4.UDP(1024, 80, nil)),
			"source_not_allowed",
			0,
			nil,
		},
		"a whole address takes GRE": {
			"",
			Internet,
			IP(Host4, "192.0.2.19").Raw(47, Data(8)),
			"forwarded",
			Access,
			IP(BR6, "2001:db8:12:3600::1").Tunnel(IP(Host4, "192.0.2.19").WithTTL(63).Raw(47, Data(8))),
		},
	})
}

func TestIPv6InIPv4(t *testing.T) {
	const br4, site4, site6, far6 = "172.16.255.1", "10.1.2.3", "3fff:0:102:300::1", "2001:db8:aaaa::1"
	check(t, "6rd", map[string]behaviour{
		"down": {
			"",
			Internet,
			IP(far6, site6).UDP(80, 9, nil),
			"forwarded",
			Access,
			IP(br4, site4).WithDF().Tunnel(IP(far6, site6).WithTTL(63).UDP(80, 9, nil)),
		},
		"up": {
			"",
			Access,
			IP(site4, br4).Tunnel(IP(site6, far6).UDP(9, 80, nil)),
			"forwarded",
			Internet,
			IP(site6, far6).WithTTL(63).UDP(9, 80, nil),
		},
		"from the wrong CE": {
			"", Access, IP("10.1.2.4", br4).Tunnel(IP(site6, far6).UDP(9, 80, nil)), "spoofed_source", 0, nil,
		},
		"a loop through ISATAP": {
			"", Internet, IP("2001:db8:aaaa::5efe:ac10:ff01", site6).UDP(80, 9, nil), "routing_loop", 0, nil,
		},
		"a loop through 6to4": {
			"", Access, IP(site4, br4).Tunnel(IP(site6, "2002:ac10:ff01::1").UDP(9, 80, nil)), "routing_loop", 0, nil,
		},
	})
	check(t, "6to4", map[string]behaviour{
		"the relay's own address inside": {
			"", Internet, IP(far6, "2002:c058:6301::1").UDP(80, 9, nil), "routing_loop", 0, nil,
		},
		"a loopback address inside": {"", Internet, IP(far6, "2002:7f00:1::1").UDP(80, 9, nil), "routing_loop", 0, nil},
	})
}

func TestTunnelFragmentation(t *testing.T) {
	long := Down4.UDP(80, 1232, Data(1472))
	passed := Down4.WithTTL(63).UDP(80, 1232, Data(1472))
	t.Run("the tunnel packet is cut", func(t *testing.T) {
		r := NewRig(t, Example(t, "map-e"))
		r.Expect(r.Joined(r.Send(Internet, long), 1500), Access, ToCE.Tunnel(passed))
	})
	t.Run("or with inner_fragmentation, the IPv4 packet", func(t *testing.T) {
		r := NewRig(t, Example(t, "map-e", "inner_fragmentation = true"))
		out := r.Send(Internet, long)
		for i, s := range out {
			link, _, _ := craft.Unframe(s.Frame)
			out[i].Frame = link.Frame(s.Packet()[40:])
		}
		r.Expect(r.Joined(out, 1460), Access, passed)
	})
	t.Run("a cut tunnel packet is put together", func(t *testing.T) {
		r := NewRig(t, Example(t, "map-e"))
		pieces := craft.Fragments(FromCE.Tunnel(Up4.UDP(1232, 80, Data(1472))), 800, 7)
		r.Expect(r.Send(Access, pieces[1], pieces[0]), Internet, Up4.WithTTL(63).UDP(1232, 80, Data(1472)))
	})
}

func TestAnISATAPHostFindsTheRouter(t *testing.T) {
	const host, relay = "fe80::5efe:a00:2", "fe80::5efe:ac10:ff01"
	up := IP("10.0.0.2", "172.16.255.1")
	down := IP("172.16.255.1", "10.0.0.2").WithDF()
	solicit := func(from string, ttl uint8) []byte {
		return up.Tunnel(IP(from, "ff02::2").WithTTL(ttl).ICMP(133, 0, 0, nil))
	}
	advertised, _ := hex.DecodeString("0000000000000000" + "05010000000005c8" + "030440c000278d0000093a8000000000" +
		"20010db8000100000000000000000000")
	target := Addr(relay).AsSlice()
	check(t, "isatap", map[string]behaviour{
		"a solicitation": {
			"",
			Access,
			solicit(host, 255),
			"consumed",
			Access,
			down.Tunnel(IP(relay, host).WithTTL(255).ICMP(134, 0, 64<<24|1800, advertised)),
		},
		"in another's name": {"", Access, solicit("fe80::5efe:a00:3", 255), "spoofed_source", 0, nil},
		"from beyond a hop": {"", Access, solicit(host, 254), "malformed", 0, nil},
		"is the router there": {
			"",
			Access,
			up.Tunnel(IP(host, relay).WithTTL(255).ICMP(135, 0, 0, target)),
			"consumed",
			Access,
			down.Tunnel(IP(relay, host).WithTTL(255).ICMP(136, 0, 3<<30, target)),
		},
		"a ping on the link": {
			"",
			Access,
			up.Tunnel(IP(host, relay).Ping(1, nil)),
			"consumed",
			Access,
			down.Tunnel(IP(relay, host).Pong(1, nil)),
		},
	})
}
