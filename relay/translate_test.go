package relay_test

import (
	"slices"
	"testing"

	"github.com/google/gopacket/layers"
)

// The stations of RFC 7599, appendix A. The subscriber has port 1232, and its neighbour 1236.
const (
	host4, host6  = "10.2.3.4", "2001:db8:ffff:0:a:203:400:0"
	ce4, ce6      = "192.0.2.18", "2001:db8:12:3400:0:c000:212:34"
	neighbor6     = "2001:db8:12:3500:0:c000:212:35"
	ce4As6        = "2001:db8:ffff:0:c0:2:1200:0"
	own4, own4As6 = "198.51.100.1", "2001:db8:ffff:0:c6:3364:100:0"
)

var (
	down4, down6 = ip(host4, ce4), ip(host6, ce6)
	up4, up6     = ip(ce4, host4), ip(ce6, host6)
)

// ownError4 returns an error that the relay makes.
func ownError4(to string, kind, code uint8, rest uint32, about []byte) []byte {
	return ip(own4, to).ICMP(kind, code, rest, about[:min(len(about), 576-28)])
}

func TestTranslation(t *testing.T) {
	udp4, udp6 := down4.UDP(80, 1232, data(30)), up6.UDP(1232, 80, data(30))
	options, routed := down4, down4
	options.Options = []layers.IPv4Option{{OptionType: 7, OptionLength: 8, OptionData: []byte{4, 0, 0, 0, 0, 0}}}
	routed.Options = []layers.IPv4Option{{OptionType: 131, OptionLength: 8, OptionData: []byte{4, 10, 0, 0, 1, 0}}}
	big := down4.WithDF().UDP(80, 1232, data(1472))

	check(t, "map-t", map[string]behaviour{
		"TCP goes down":           {"", internet, down4.WithTOS(0xb9).TCP(80, 1232, data(99)), "forwarded", access, down6.WithTTL(63).WithTOS(0xb9).TCP(80, 1232, data(99))},
		"UDP goes up":             {"", access, udp6, "forwarded", internet, up4.WithTTL(63).UDP(1232, 80, data(30))},
		"1260 bytes have no DF":   {"", access, up6.UDP(1232, 80, data(1232)), "forwarded", internet, up4.WithTTL(63).UDP(1232, 80, data(1232))},
		"1261 bytes have DF":      {"", access, up6.UDP(1232, 80, data(1233)), "forwarded", internet, up4.WithTTL(63).WithDF().UDP(1232, 80, data(1233))},
		"padding is left behind":  {"", internet, append(down4.UDP(80, 1232, nil), data(18)...), "forwarded", access, down6.WithTTL(63).UDP(80, 1232, nil)},
		"a zero checksum is made": {"", internet, edited(udp4, 26, 0, 0), "forwarded", access, down6.WithTTL(63).UDP(80, 1232, data(30))},
		"options are left out":    {"", internet, options.UDP(80, 1232, data(30)), "forwarded", access, down6.WithTTL(63).UDP(80, 1232, data(30))},
		"extension headers are left out": {
			"", access, up6.Raw(layers.IPProtocolIPv6Destination, slices.Concat([]byte{17, 0, 1, 4, 0, 0, 0, 0}, udp6[40:])),
			"forwarded", internet, up4.WithTTL(63).UDP(1232, 80, data(30)),
		},
		"a ping's identifier is its port":  {"", access, up6.Ping(1232, data(9)), "forwarded", internet, up4.WithTTL(63).Ping(1232, data(9))},
		"and so is that of its reply":      {"", internet, down4.Pong(1232, data(9)), "forwarded", access, down6.WithTTL(63).Pong(1232, data(9))},
		"the MSS is clamped going down":    {"tcp_mss = 1400", internet, down4.SYN(80, 1232, 1460), "forwarded", access, down6.WithTTL(63).SYN(80, 1232, 1400)},
		"the MSS is clamped going up":      {"tcp_mss = 1400", access, up6.SYN(1232, 80, 1440), "forwarded", internet, up4.WithTTL(63).SYN(1232, 80, 1400)},
		"a small MSS stays":                {"tcp_mss = 1400", access, up6.SYN(1232, 80, 536), "forwarded", internet, up4.WithTTL(63).SYN(1232, 80, 536)},
		"a hairpin costs one hop":          {"", access, ip(ce6, ce4As6).UDP(1232, 1236, nil), "forwarded", access, ip(ce4As6, neighbor6).WithTTL(63).UDP(1232, 1236, nil)},
		"without hairpin it goes upstream": {"hairpin = false", access, ip(ce6, ce4As6).UDP(1232, 1236, nil), "forwarded", internet, ip(ce4, ce4).WithTTL(63).UDP(1232, 1236, nil)},

		"a neighbour's port is spoofed":         {"", access, up6.UDP(1236, 80, nil), "spoofed_source", 0, nil},
		"another interface ID is spoofed":       {"", access, ip("2001:db8:12:3400::1", host6).UDP(1232, 80, nil), "spoofed_source", 0, nil},
		"a pool source may not come in":         {"", internet, ip("192.0.2.99", ce4).UDP(2000, 1232, nil), "pool_source", 0, nil},
		"a loopback source is silent":           {"", internet, ip("127.0.0.1", ce4).WithTTL(1).UDP(80, 1232, nil), "martian", 0, nil},
		"a multicast destination":               {"", access, ip(ce6, "2001:db8:ffff:0:e0:0:100:0").UDP(1232, 80, nil), "martian", 0, nil},
		"a low port is nobody's":                {"", internet, down4.UDP(80, 1023, nil), "excluded_port", 0, nil},
		"GRE has no port to share by":           {"", internet, down4.Raw(layers.IPProtocolGRE, data(20)), "no_port", 0, nil},
		"an address outside the rules":          {"", internet, ip(host4, "203.0.113.9").UDP(80, 1232, nil), "no_rule", 0, nil},
		"a destination outside the DMR":         {"", access, ip(ce6, "2001:db8:aaaa::1").UDP(1232, 80, nil), "not_for_relay", 0, nil},
		"a bad header checksum":                 {"", internet, slices.Concat(udp4[:8], []byte{9}, udp4[9:]), "bad_checksum", 0, nil},
		"a packet shorter than it says":         {"", internet, udp4[:len(udp4)-1], "truncated", 0, nil},
		"a header shorter than any":             {"", internet, edited(udp4, 0, 0x44), "malformed", 0, nil},
		"a source route is refused":             {"", internet, routed.UDP(80, 1232, nil), "source_route", internet, ownError4(host4, 3, 5, 0, routed.UDP(80, 1232, nil))},
		"the TTL runs out going down":           {"", internet, down4.WithTTL(1).UDP(80, 1232, nil), "ttl_expired", internet, ownError4(host4, 11, 0, 0, down4.WithTTL(1).UDP(80, 1232, nil))},
		"the hop limit runs out going up":       {"", access, up6.WithTTL(1).UDP(1232, 80, nil), "ttl_expired", access, ip(own4As6, ce6).ICMP(3, 0, 0, up6.WithTTL(1).UDP(1232, 80, nil))},
		"icmp_on_drop answers a spoofer":        {"icmp_on_drop = true", access, up6.UDP(1236, 80, nil), "spoofed_source", access, ip(own4As6, ce6).ICMP(1, 5, 0, up6.UDP(1236, 80, nil))},
		"DF and too big tells the sender":       {"", internet, big, "too_big", internet, ownError4(host4, 3, 4, 1480, big)},
		"the relay answers a subscriber's ping": {"", access, ip(ce6, own4As6).Ping(1232, data(8)), "consumed", access, ip(own4As6, ce6).Pong(1232, data(8))},
	})
}

func TestTranslationOfErrors(t *testing.T) {
	const router4, router4As6, router6 = "10.9.9.9", "2001:db8:ffff:0:a:909:900:0", "2001:db8:eeee:c::1"
	from4, as6 := ip(router4, ce4), ip(router4As6, ce6).WithTTL(63)
	sent4, sent6 := up4.TCP(1232, 80, data(20)), up6.TCP(1232, 80, data(20))
	long4, long6 := up4.UDP(1232, 80, data(100)), up6.UDP(1232, 80, data(100))
	labels := []byte{0x20, 0, 0xdd, 0xf5, 0, 8, 1, 1, 0, 0, 1, 1}

	check(t, "map-t", map[string]behaviour{
		"port unreachable":               {"", internet, from4.ICMP(3, 3, 0, sent4), "forwarded", access, as6.ICMP(1, 4, 0, sent6)},
		"time exceeded":                  {"", internet, from4.ICMP(11, 0, 0, sent4), "forwarded", access, as6.ICMP(3, 0, 0, sent6)},
		"the MTU grows by 20":            {"", internet, from4.ICMP(3, 4, 1400, sent4), "forwarded", access, as6.ICMP(2, 0, 1420, sent6)},
		"but is never under 1280":        {"", internet, from4.ICMP(3, 4, 576, sent4), "forwarded", access, as6.ICMP(2, 0, 1280, sent6)},
		"protocol unreachable":           {"", internet, from4.ICMP(3, 2, 0, sent4), "forwarded", access, as6.ICMP(4, 1, 6, sent6)},
		"a pointer moves with its field": {"", internet, from4.ICMP(12, 0, 16<<24, sent4), "forwarded", access, as6.ICMP(4, 0, 24, sent6)},
		"a quote of 8 bytes is enough":   {"", internet, from4.ICMP(3, 3, 0, long4[:28]), "forwarded", access, as6.ICMP(1, 4, 0, long6[:48])},
		"extensions are kept": {
			"", internet, from4.ICMP(11, 0, 32<<16, slices.Concat(long4, labels)),
			"forwarded", access, as6.ICMP(3, 0, 18<<24, slices.Concat(long6[:144], labels)),
		},
		"a redirect has no translation":                {"", internet, from4.ICMP(5, 0, 0, sent4), "untranslatable", 0, nil},
		"a quote with no ports":                        {"", internet, from4.ICMP(3, 3, 0, sent4[:20]), "no_port", 0, nil},
		"a quote of somebody else's":                   {"", internet, from4.ICMP(3, 3, 0, ip("192.0.2.19", host4).UDP(1232, 80, nil)), "bad_quote", 0, nil},
		"no error is made about an error":              {"", internet, from4.WithTTL(1).ICMP(3, 3, 0, sent4), "ttl_expired", 0, nil},
		"a neighbour may not speak for the subscriber": {"", access, ip(neighbor6, host6).ICMP(1, 4, 0, down6.UDP(80, 1232, nil)), "spoofed_source", 0, nil},
	})

	// The quote's identification is the relay's to choose, and its checksum follows from that.
	r := newRig(t, example(t, "map-t"))
	out := r.send(access, ip(router6, host6).ICMP(2, 0, 1400, down6.TCP(80, 1232, data(20))))
	if len(out) != 1 {
		t.Fatal(r.verdicts())
	}
	quote := edited(down4.TCP(80, 1232, data(20)), 4, out[0].packet()[32:34]...)
	r.expect(out, internet, ip(own4, host4).WithTTL(63).ICMP(3, 4, 1380, quote))
}

func TestSIIT(t *testing.T) {
	const server6, remote6 = "2001:db8:12::12", "2001:db8:64::a02:304"
	check(t, "siit", map[string]behaviour{
		"an explicit mapping, down":      {"", internet, down4.UDP(9, 80, nil), "forwarded", access, ip(remote6, server6).WithTTL(63).UDP(9, 80, nil)},
		"an explicit mapping, up":        {"", access, ip(server6, remote6).UDP(80, 9, nil), "forwarded", internet, up4.WithTTL(63).UDP(80, 9, nil)},
		"the rest goes under the DMR":    {"", internet, ip(host4, "198.18.0.1").UDP(9, 80, nil), "forwarded", access, ip(remote6, "2001:db8:64::c612:1").WithTTL(63).UDP(9, 80, nil)},
		"a protocol without ports":       {"", internet, down4.Raw(layers.IPProtocolGRE, data(8)), "forwarded", access, ip(remote6, server6).WithTTL(63).Raw(layers.IPProtocolGRE, data(8))},
		"a source that has no IPv4 form": {"", access, ip("2001:db8:99::1", remote6).UDP(80, 9, nil), "no_rule", 0, nil},
	})
}
