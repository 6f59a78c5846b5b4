package xlat_test

import (
	"slices"
	"testing"

	"github.com/google/gopacket/layers"

	. "softwired/internal/testkit/rig"
	"softwired/internal/tools/craft"
	"softwired/relay/internal/header"
	"softwired/relay/internal/verdict"
	"softwired/relay/internal/xlat"
	"softwired/rules"
)

// translate gives a packet the addresses of to.
func translate(packet []byte, to craft.IP) ([]byte, verdict.Verdict) {
	room := func(n int) []byte { return make([]byte, header.Headroom, header.Headroom+n) }
	var p, quote header.Packet
	p.Parse(append(room(len(packet)), packet...), header.Headroom, header.IsIPv6(packet))
	p.FlowPorts(&quote)
	src, dst := rules.AddrFrom(to.Src), rules.AddrFrom(to.Dst)
	v := xlat.Check(&p)
	if v == verdict.OK {
		v = xlat.Translate(&p, &quote, &xlat.Mapping{
			Src: src, Dst: dst, QuoteSrc: dst, QuoteDst: src, MTU4: 1500, MTU6: 1500, Room: room,
		})
	}
	return p.Bytes(), v
}

func TestBothWays(t *testing.T) {
	for name, build := range map[string]func(down, up craft.IP) []byte{
		"TCP":    func(h, _ craft.IP) []byte { return h.WithTOS(0xb8).TCP(80, 1232, Data(11)) },
		"UDP":    func(h, _ craft.IP) []byte { return h.UDP(80, 1232, Data(11)) },
		"a ping": func(h, _ craft.IP) []byte { return h.Ping(9, Data(11)) },
		"a reply of all zeros": func(h, _ craft.IP) []byte {
			return h.ICMP(map[bool]uint8{true: 129}[h.Src.Is6()], 0, 0, make([]byte, 8))
		},
		"ESP":              func(h, _ craft.IP) []byte { return h.Raw(layers.IPProtocolESP, Data(11)) },
		"a first fragment": func(h, _ craft.IP) []byte { return craft.Fragments(h.UDP(80, 1232, Data(40)), 24, 5)[0] },
		"a last fragment":  func(h, _ craft.IP) []byte { return craft.Fragments(h.UDP(80, 1232, Data(40)), 24, 5)[1] },
		"time exceeded": func(h, up craft.IP) []byte {
			return h.ICMP(map[bool]uint8{false: 11, true: 3}[h.Src.Is6()], 0, 0, up.UDP(1232, 80, Data(11)))
		},
	} {
		v4, v6 := build(Down4, Up4), build(Down6, Up6)
		if got, v := translate(v4, Down6); v != verdict.OK || !craft.Same(got, v6) {
			t.Errorf("%s to IPv6: %v\n%x\n%x", name, v, got, v6)
		}
		if got, v := translate(v6, Down4); v != verdict.OK || !craft.Same(got, v4) {
			t.Errorf("%s to IPv4: %v\n%x\n%x", name, v, got, v4)
		}
	}
}

func TestToIPv6(t *testing.T) {
	quote4 := Up4.UDP(1232, 80, nil)
	quote6 := Up6.UDP(1232, 80, nil)
	extension := Data(12)
	for name, c := range map[string]struct {
		in, out []byte
		v       verdict.Verdict
	}{
		"UDP gets a checksum": {
			in: craft.WithoutChecksum(Down4.UDP(80, 1232, Data(99))), out: Down6.UDP(80, 1232, Data(99)),
		},
		"an MTU grows by 20":        {in: Down4.ICMP(3, 4, 1400, quote4), out: Down6.ICMP(2, 0, 1420, quote6)},
		"but is at least 1280":      {in: Down4.ICMP(3, 4, 600, quote4), out: Down6.ICMP(2, 0, 1280, quote6)},
		"a pointer finds its field": {in: Down4.ICMP(12, 0, 8<<24, quote4), out: Down6.ICMP(4, 0, 7, quote6)},
		"a short quote is padded before extensions": {
			in:  Down4.ICMP(11, 0, 7<<16, slices.Concat(quote4, extension)),
			out: Down6.ICMP(3, 0, 16<<24, slices.Concat(quote6, make([]byte, 128-len(quote6)), extension)),
		},
		"a timestamp":              {in: Down4.ICMP(13, 0, 0, Data(12)), v: verdict.Untranslatable},
		"a redirect":               {in: Down4.ICMP(5, 0, 0, quote4), v: verdict.Untranslatable},
		"an extension's number":    {in: Down4.Raw(layers.IPProtocolIPv6Fragment, Data(8)), v: verdict.Untranslatable},
		"half a TCP header":        {in: Down4.Raw(layers.IPProtocolTCP, Data(10)), v: verdict.Truncated},
		"an error that is damaged": {in: Edited(Down4.ICMP(11, 0, 0, quote4), 50, 9), v: verdict.BadChecksum},
	} {
		if got, v := translate(c.in, Down6); v != c.v || v == verdict.OK && !craft.Same(got, c.out) {
			t.Errorf("%s: %v\n%x\n%x", name, v, got, c.out)
		}
	}
}
