package relay_test

import (
	"slices"
	"testing"

	"github.com/google/gopacket/layers"

	"softwired/internal/testkit/craft"
)

const br6 = "2001:db8:ffff::1"

var toCE, fromCE = ip(br6, ce6), ip(ce6, br6)

func TestIPv4InIPv6(t *testing.T) {
	const notECT, ect1, ect0, congested = 0, 1, 2, 3
	up := func(outer, inner uint8) []byte {
		return fromCE.WithTOS(outer).Tunnel(up4.WithTOS(inner).UDP(1232, 80, nil))
	}
	left := func(ecn uint8) []byte { return up4.WithTTL(63).WithTOS(ecn).UDP(1232, 80, nil) }
	big, passed := down4.WithDF().UDP(80, 1232, data(1433)), down4.WithDF().WithTTL(63).UDP(80, 1232, data(1400))
	limit := []byte{4, 0, 4, 1, 4, 1, 1, 0}

	check(t, "map-e", map[string]behaviour{
		"the TOS is copied out":            {"", internet, down4.WithTOS(0xba).TCP(80, 1232, data(9)), "forwarded", access, toCE.WithTOS(0xba).Tunnel(down4.WithTOS(0xba).WithTTL(63).TCP(80, 1232, data(9)))},
		"leaving the tunnel costs a hop":   {"", access, up(0, 0), "forwarded", internet, left(0)},
		"a congestion mark is copied in":   {"", access, up(congested, ect0), "forwarded", internet, left(congested)},
		"ECT(1) is copied in":              {"", access, up(ect1, ect0), "forwarded", internet, left(ect1)},
		"a mark that cannot be passed on":  {"", access, up(congested, notECT), "congestion", 0, nil},
		"the encapsulation limit is taken": {"", access, fromCE.Raw(layers.IPProtocolIPv6Destination, slices.Concat(limit, up(0, 0)[40:])), "forwarded", internet, left(0)},
		"the MSS is clamped":               {"", access, fromCE.Tunnel(up4.SYN(1232, 80, 1460)), "forwarded", internet, up4.WithTTL(63).SYN(1232, 80, 1420)},
		"a hairpin costs one hop":          {"", access, fromCE.Tunnel(ip(ce4, ce4).UDP(1232, 1236, nil)), "forwarded", access, ip(br6, neighbor6).Tunnel(ip(ce4, ce4).WithTTL(63).UDP(1232, 1236, nil))},
		"a neighbour's port is spoofed":    {"", access, fromCE.Tunnel(up4.UDP(1236, 80, nil)), "spoofed_source", 0, nil},
		"another's address is spoofed":     {"", access, fromCE.Tunnel(ip("192.0.2.19", host4).UDP(1232, 80, nil)), "spoofed_source", 0, nil},
		"DF and too big tells the sender":  {"", internet, big, "too_big", internet, ownError4(host4, 3, 4, 1460, big)},
		"the TTL runs out inside": {
			"", access, fromCE.Tunnel(up4.WithTTL(1).UDP(1232, 80, nil)),
			"ttl_expired", access, toCE.Tunnel(ownError4(ce4, 11, 0, 0, up4.WithTTL(1).UDP(1232, 80, nil))),
		},
		"too big in the tunnel reaches the source": {
			"", access, ip("2001:db8:eeee:c::1", br6).ICMP(2, 0, 1400, toCE.Tunnel(passed)[:1232]),
			"consumed", internet, ownError4(host4, 3, 4, 1360, passed),
		},
		"an error about a packet that the relay would not send": {
			"", access, ip("2001:db8:eeee:c::1", br6).ICMP(2, 0, 1400, ip(br6, neighbor6).Tunnel(passed)[:1232]), "bad_quote", 0, nil,
		},
		"the relay's tunnel end answers pings": {"", access, fromCE.Ping(1, data(4)), "consumed", access, toCE.Pong(1, data(4))},
	})
	check(t, "map-e", map[string]behaviour{
		"the legacy interface ID": {`iid = "legacy"`, internet, down4.UDP(80, 1232, nil), "forwarded", access, ip(br6, "2001:db8:12:3400:c0:2:1200:3400").Tunnel(down4.WithTTL(63).UDP(80, 1232, nil))},
	})
}

func TestBindings(t *testing.T) {
	const b4 = "2001:db8:12:3400::1"
	check(t, "lw4o6", map[string]behaviour{
		"a bound port":              {"", internet, down4.UDP(80, 1024, nil), "forwarded", access, ip(br6, b4).Tunnel(down4.WithTTL(63).UDP(80, 1024, nil))},
		"an unbound port":           {"", internet, down4.UDP(80, 1023, nil), "no_binding", 0, nil},
		"an unbound pool address":   {"", internet, ip(host4, "192.0.2.200").UDP(80, 1024, nil), "no_binding", 0, nil},
		"icmp_on_drop says so":      {"icmp_on_drop = true", internet, down4.UDP(80, 1023, nil), "no_binding", internet, ownError4(host4, 3, 1, 0, down4.UDP(80, 1023, nil))},
		"outside allowed_sources":   {`allowed_sources = ["2001:db8:99::/48"]`, access, ip(b4, br6).Tunnel(up4.UDP(1024, 80, nil)), "source_not_allowed", 0, nil},
		"a whole address takes GRE": {"", internet, ip(host4, "192.0.2.19").Raw(47, data(8)), "forwarded", access, ip(br6, "2001:db8:12:3600::1").Tunnel(ip(host4, "192.0.2.19").WithTTL(63).Raw(47, data(8)))},
	})
}

func TestIPv6InIPv4(t *testing.T) {
	const br4, site4, site6, far6 = "172.16.255.1", "10.1.2.3", "3fff:0:102:300::1", "2001:db8:aaaa::1"
	check(t, "6rd", map[string]behaviour{
		"down":                  {"", internet, ip(far6, site6).UDP(80, 9, nil), "forwarded", access, ip(br4, site4).WithDF().Tunnel(ip(far6, site6).WithTTL(63).UDP(80, 9, nil))},
		"up":                    {"", access, ip(site4, br4).Tunnel(ip(site6, far6).UDP(9, 80, nil)), "forwarded", internet, ip(site6, far6).WithTTL(63).UDP(9, 80, nil)},
		"from the wrong CE":     {"", access, ip("10.1.2.4", br4).Tunnel(ip(site6, far6).UDP(9, 80, nil)), "spoofed_source", 0, nil},
		"a loop through ISATAP": {"", internet, ip("2001:db8:aaaa::5efe:ac10:ff01", site6).UDP(80, 9, nil), "routing_loop", 0, nil},
		"a loop through 6to4":   {"", access, ip(site4, br4).Tunnel(ip(site6, "2002:ac10:ff01::1").UDP(9, 80, nil)), "routing_loop", 0, nil},
	})
	check(t, "6to4", map[string]behaviour{
		"the relay's own address inside": {"", internet, ip(far6, "2002:c058:6301::1").UDP(80, 9, nil), "routing_loop", 0, nil},
		"a loopback address inside":      {"", internet, ip(far6, "2002:7f00:1::1").UDP(80, 9, nil), "routing_loop", 0, nil},
	})
}

func TestTunnelFragmentation(t *testing.T) {
	long, passed := down4.UDP(80, 1232, data(1472)), down4.WithTTL(63).UDP(80, 1232, data(1472))
	t.Run("the tunnel packet is cut", func(t *testing.T) {
		r := newRig(t, example(t, "map-e"))
		r.expect(r.joined(r.send(internet, long), 1500), access, toCE.Tunnel(passed))
	})
	t.Run("or with inner_fragmentation, the IPv4 packet", func(t *testing.T) {
		r := newRig(t, example(t, "map-e", "inner_fragmentation = true"))
		out := r.send(internet, long)
		for i, s := range out {
			link, _, _ := craft.Unframe(s.frame)
			out[i].frame = link.Frame(s.packet()[40:])
		}
		r.expect(r.joined(out, 1460), access, passed)
	})
	t.Run("a cut tunnel packet is put together", func(t *testing.T) {
		r, pieces := newRig(t, example(t, "map-e")), craft.Fragments(fromCE.Tunnel(up4.UDP(1232, 80, data(1472))), 800, 7)
		r.expect(r.send(access, pieces[1], pieces[0]), internet, up4.WithTTL(63).UDP(1232, 80, data(1472)))
	})
}
