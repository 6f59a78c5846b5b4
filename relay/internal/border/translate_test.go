package border_test

import (
	"slices"
	"testing"

	"github.com/google/gopacket/layers"

	. "softwired/internal/testkit/rig"
)

// ownError4 returns an error that the relay makes.
func ownError4(to string, kind, code uint8, rest uint32, about []byte) []byte {
	return IP(Own4, to).ICMP(kind, code, rest, about[:min(len(about), 576-28)])
}

func TestTranslation(t *testing.T) {
	udp4 := Down4.UDP(80, 1232, Data(30))
	udp6 := Up6.UDP(1232, 80, Data(30))
	options, routed := Down4, Down4
	options.Options = []layers.IPv4Option{{OptionType: 7, OptionLength: 8, OptionData: []byte{4, 0, 0, 0, 0, 0}}}
	routed.Options = []layers.IPv4Option{{OptionType: 131, OptionLength: 8, OptionData: []byte{4, 10, 0, 0, 1, 0}}}
	big := Down4.WithDF().UDP(80, 1232, Data(1472))

	check(t, "map-t", map[string]behaviour{
		"TCP goes down": {
			"",
			Internet,
			Down4.WithTOS(0xb9).TCP(80, 1232, Data(99)),
			"forwarded",
			Access,
			Down6.WithTTL(63).WithTOS(0xb9).TCP(80, 1232, Data(99)),
		},
		"UDP goes up": {"", Access, udp6, "forwarded", Internet, Up4.WithTTL(63).UDP(1232, 80, Data(30))},
		"1260 bytes have no DF": {
			"", Access, Up6.UDP(1232, 80, Data(1232)), "forwarded", Internet, Up4.WithTTL(63).UDP(1232, 80, Data(1232)),
		},
		"1261 bytes have DF": {
			"",
			Access,
			Up6.UDP(1232, 80, Data(1233)),
			"forwarded",
			Internet,
			Up4.WithTTL(63).WithDF().UDP(1232, 80, Data(1233)),
		},
		"padding is left behind": {
			"",
			Internet,
			append(Down4.UDP(80, 1232, nil), Data(18)...),
			"forwarded",
			Access,
			Down6.WithTTL(63).UDP(80, 1232, nil),
		},
		"a zero checksum is made": {
			"", Internet, Edited(udp4, 26, 0, 0), "forwarded", Access, Down6.WithTTL(63).UDP(80, 1232, Data(30)),
		},
		"options are left out": {
			"",
			Internet,
			options.UDP(80, 1232, Data(30)),
			"forwarded",
			Access,
			Down6.WithTTL(63).UDP(80, 1232, Data(30)),
		},
		"extension headers are left out": {
			"",
			Access,
			Up6.Raw(layers.IPProtocolIPv6Destination, slices.Concat([]byte{17, 0, 1, 4, 0, 0, 0, 0}, udp6[40:])),
			"forwarded", Internet, Up4.WithTTL(63).UDP(1232, 80, Data(30)),
		},
		"a ping's identifier is its port": {
			"", Access, Up6.Ping(1232, Data(9)), "forwarded", Internet, Up4.WithTTL(63).Ping(1232, Data(9)),
		},
		"and so is that of its reply": {
			"", Internet, Down4.Pong(1232, Data(9)), "forwarded", Access, Down6.WithTTL(63).Pong(1232, Data(9)),
		},
		"the MSS is clamped going down": {
			"tcp_mss = 1400",
			Internet,
			Down4.SYN(80, 1232, 1460),
			"forwarded",
			Access,
			Down6.WithTTL(63).SYN(80, 1232, 1400),
		},
		"the MSS is clamped going up": {
			"tcp_mss = 1400",
			Access,
			Up6.SYN(1232, 80, 1440),
			"forwarded",
			Internet,
			Up4.WithTTL(63).SYN(1232, 80, 1400),
		},
		"a small MSS stays": {
			"tcp_mss = 1400", Access, Up6.SYN(1232, 80, 536), "forwarded", Internet, Up4.WithTTL(63).SYN(1232, 80, 536),
		},
		"a hairpin costs one hop": {
			"",
			Access,
			IP(CE6, CE4As6).UDP(1232, 1236, nil),
			"forwarded",
			Access,
			IP(CE4As6, Neighbor6).WithTTL(63).UDP(1232, 1236, nil),
		},
		"without hairpin it goes upstream": {
			"hairpin = false",
			Access,
			IP(CE6, CE4As6).UDP(1232, 1236, nil),
			"forwarded",
			Internet,
			IP(CE4, CE4).WithTTL(63).UDP(1232, 1236, nil),
		},

		"a neighbour's port is spoofed": {"", Access, Up6.UDP(1236, 80, nil), "spoofed_source", 0, nil},
		"another interface ID is spoofed": {
			"", Access, IP("2001:db8:12:3400::1", Host6).UDP(1232, 80, nil), "spoofed_source", 0, nil,
		},
		"a pool source may not come in": {
			"", Internet, IP("192.0.2.99", CE4).UDP(2000, 1232, nil), "pool_source", 0, nil,
		},
		"a loopback source is silent": {
			"", Internet, IP("127.0.0.1", CE4).WithTTL(1).UDP(80, 1232, nil), "martian", 0, nil,
		},
		"a multicast destination": {
			"", Access, IP(CE6, "2001:db8:ffff:0:e0:0:100:0").UDP(1232, 80, nil), "martian", 0, nil,
		},
		"a low port is nobody's": {"", Internet, Down4.UDP(80, 1023, nil), "excluded_port", 0, nil},
		"GRE has no port to share by": {
			"", Internet, Down4.Raw(layers.IPProtocolGRE, Data(20)), "no_port", 0, nil,
		},
		"an address outside the rules": {"", Internet, IP(Host4, "203.0.113.9").UDP(80, 1232, nil), "no_rule", 0, nil},
		"a destination outside the DMR": {
			"", Access, IP(CE6, "2001:db8:aaaa::1").UDP(1232, 80, nil), "not_for_relay", 0, nil,
		},
		"a bad header checksum": {
			"", Internet, slices.Concat(udp4[:8], []byte{9}, udp4[9:]), "bad_checksum", 0, nil,
		},
		"a packet shorter than it says": {"", Internet, udp4[:len(udp4)-1], "truncated", 0, nil},
		"a header shorter than any":     {"", Internet, Edited(udp4, 0, 0x44), "malformed", 0, nil},
		"a source route is refused": {
			"",
			Internet,
			routed.UDP(80, 1232, nil),
			"source_route",
			Internet,
			ownError4(Host4, 3, 5, 0, routed.UDP(80, 1232, nil)),
		},
		"the TTL runs out going down": {
			"",
			Internet,
			Down4.WithTTL(1).UDP(80, 1232, nil),
			"ttl_expired",
			Internet,
			ownError4(Host4, 11, 0, 0, Down4.WithTTL(1).UDP(80, 1232, nil)),
		},
		"the hop limit runs out going up": {
			"",
			Access,
			Up6.WithTTL(1).UDP(1232, 80, nil),
			"ttl_expired",
			Access,
			IP(Own4As6, CE6).ICMP(3, 0, 0, Up6.WithTTL(1).UDP(1232, 80, nil)),
		},
		"icmp_on_drop answers a spoofer": {
			"icmp_on_drop = true",
			Access,
			Up6.UDP(1236, 80, nil),
			"spoofed_source",
			Access,
			IP(Own4As6, CE6).ICMP(1, 5, 0, Up6.UDP(1236, 80, nil)),
		},
		"DF and too big tells the sender": {
			"", Internet, big, "too_big", Internet, ownError4(Host4, 3, 4, 1480, big),
		},
		"the relay answers a subscriber's ping": {
			"", Access, IP(CE6, Own4As6).Ping(1232, Data(8)), "consumed", Access, IP(Own4As6, CE6).Pong(1232, Data(8)),
		},
	})
}

func TestTranslationOfErrors(t *testing.T) {
	const router4, router4As6, router6 = "10.9.9.9", "2001:db8:ffff:0:a:909:900:0", "2001:db8:eeee:c::1"
	from4 := IP(router4, CE4)
	as6 := IP(router4As6, CE6).WithTTL(63)
	sent4 := Up4.TCP(1232, 80, Data(20))
	sent6 := Up6.TCP(1232, 80, Data(20))
	long4 := Up4.UDP(1232, 80, Data(100))
	long6 := Up6.UDP(1232, 80, Data(100))
	labels := []byte{0x20, 0, 0xdd, 0xf5, 0, 8, 1, 1, 0, 0, 1, 1}

	check(t, "map-t", map[string]behaviour{
		"port unreachable": {
			"", Internet, from4.ICMP(3, 3, 0, sent4), "forwarded", Access, as6.ICMP(1, 4, 0, sent6),
		},
		"time exceeded": {"", Internet, from4.ICMP(11, 0, 0, sent4), "forwarded", Access, as6.ICMP(3, 0, 0, sent6)},
		"the MTU grows by 20": {
			"", Internet, from4.ICMP(3, 4, 1400, sent4), "forwarded", Access, as6.ICMP(2, 0, 1420, sent6),
		},
		"but is never under 1280": {
			"", Internet, from4.ICMP(3, 4, 576, sent4), "forwarded", Access, as6.ICMP(2, 0, 1280, sent6),
		},
		"protocol unreachable": {
			"", Internet, from4.ICMP(3, 2, 0, sent4), "forwarded", Access, as6.ICMP(4, 1, 6, sent6),
		},
		"a pointer moves with its field": {
			"", Internet, from4.ICMP(12, 0, 16<<24, sent4), "forwarded", Access, as6.ICMP(4, 0, 24, sent6),
		},
		"a quote of 8 bytes is enough": {
			"", Internet, from4.ICMP(3, 3, 0, long4[:28]), "forwarded", Access, as6.ICMP(1, 4, 0, long6[:48]),
		},
		"extensions are kept": {
			"", Internet, from4.ICMP(11, 0, 32<<16, slices.Concat(long4, labels)),
			"forwarded", Access, as6.ICMP(3, 0, 18<<24, slices.Concat(long6[:144], labels)),
		},
		"a redirect has no translation": {
			"", Internet, from4.ICMP(5, 0, 0, sent4), "untranslatable", 0, nil,
		},
		"a quote with no ports": {"", Internet, from4.ICMP(3, 3, 0, sent4[:20]), "no_port", 0, nil},
		"a quote of somebody else's": {
			"", Internet, from4.ICMP(3, 3, 0, IP("192.0.2.19", Host4).UDP(1232, 80, nil)), "bad_quote", 0, nil,
		},
		"no error is made about an error": {"", Internet, from4.WithTTL(1).ICMP(3, 3, 0, sent4), "ttl_expired", 0, nil},
		"a neighbour may not speak for the subscriber": {
			"", Access, IP(Neighbor6, Host6).ICMP(1, 4, 0, Down6.UDP(80, 1232, nil)), "spoofed_source", 0, nil,
		},
	})

	// The quote's identification is the relay's to choose, and its checksum follows from that.
	r := NewRig(t, Example(t, "map-t"))
	out := r.Send(Access, IP(router6, Host6).ICMP(2, 0, 1400, Down6.TCP(80, 1232, Data(20))))
	if len(out) != 1 {
		t.Fatal(r.Verdicts())
	}
	quote := Edited(Down4.TCP(80, 1232, Data(20)), 4, out[0].Packet()[32:34]...)
	r.Expect(out, Internet, IP(Own4, Host4).WithTTL(63).ICMP(3, 4, 1380, quote))
}

func TestSIIT(t *testing.T) {
	const server6, remote6 = "2001:db8:12::12", "2001:db8:64::a02:304"
	check(t, "siit", map[string]behaviour{
		"an explicit mapping, down": {
			"", Internet, Down4.UDP(9, 80, nil), "forwarded", Access, IP(remote6, server6).WithTTL(63).UDP(9, 80, nil),
		},
		"an explicit mapping, up": {
			"", Access, IP(server6, remote6).UDP(80, 9, nil), "forwarded", Internet, Up4.WithTTL(63).UDP(80, 9, nil),
		},
		"the rest goes under the DMR": {
			"",
			Internet,
			IP(Host4, "198.18.0.1").UDP(9, 80, nil),
			"forwarded",
			Access,
			IP(remote6, "2001:db8:64::c612:1").WithTTL(63).UDP(9, 80, nil),
		},
		"a protocol without ports": {
			"",
			Internet,
			Down4.Raw(layers.IPProtocolGRE, Data(8)),
			"forwarded",
			Access,
			IP(remote6, server6).WithTTL(63).Raw(layers.IPProtocolGRE, Data(8)),
		},
		"a source that has no IPv4 form": {
			"", Access, IP("2001:db8:99::1", remote6).UDP(80, 9, nil), "no_rule", 0, nil,
		},
	})
}
