package header_test

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/google/gopacket/layers"

	. "softwired/internal/testkit/rig"
	"softwired/internal/tools/craft"
	"softwired/relay/internal/header"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

func parse(packet []byte) (p header.Packet, v verdict.Verdict) {
	return p, p.Parse(append(make([]byte, header.Headroom), packet...), header.Headroom, header.IsIPv6(packet))
}

// chained returns UDP behind this many Destination Options headers.
func chained(n int) []byte {
	packet := Up6.UDP(1232, 80, nil)
	for range n {
		packet = craft.WithEncapsulationLimit(packet)
	}
	return packet
}

func TestParse(t *testing.T) {
	udp := Down4.UDP(80, 1232, Data(10))
	for name, c := range map[string]struct {
		packet []byte
		want   verdict.Verdict
	}{
		"link padding is no part of it": {append(slices.Clone(udp), 0, 0), verdict.OK},
		"shorter than it says":          {udp[:len(udp)-1], verdict.Truncated},
		"shorter than a header":         {udp[:19], verdict.Truncated},
		"a header length of four":       {Edited(udp, 0, 0x44), verdict.Malformed},
		"a bad checksum":                {slices.Concat(udp[:8], []byte{1}, udp[9:]), verdict.BadChecksum},
		"a fragment past 64 KiB":        {Edited(udp, 6, 0x1f, 0xff), verdict.Malformed},
		"sixteen extension headers":     {chained(16), verdict.OK},
		"seventeen":                     {chained(17), verdict.Malformed},
		"hop-by-hop options not first":  {Edited(chained(2), 40, 0), verdict.Malformed},
		"an IPv6 address in ::/64":      {IP("::1:2", Host6).UDP(1, 2, nil), verdict.Martian},
	} {
		p, v := parse(c.packet)
		if v != c.want || v == verdict.OK && (p.Proto != header.ProtoUDP || len(p.Payload()) != p.PayloadLen) {
			t.Errorf("%s: %v, %+v", name, v, p.IP)
		}
	}
}

func TestFlowPorts(t *testing.T) {
	const none = rules.NoPort
	for name, c := range map[string]struct {
		packet   []byte
		src, dst int
	}{
		"TCP":                       {Down4.TCP(80, 1232, nil), 80, 1232},
		"behind an extension":       {chained(1), 1232, 80},
		"an echo's identifier":      {Up6.Pong(7, nil), 7, 7},
		"an error's quote, turned":  {Down4.ICMP(11, 0, 0, Up4.UDP(1232, 80, nil)), 80, 1232},
		"a quote that has no ports": {Down4.ICMP(11, 0, 0, Up4.UDP(1232, 80, nil)[:22]), none, none},
		"a later fragment":          {craft.Fragments(Down4.UDP(80, 1232, Data(40)), 24, 1)[1], none, none},
		"ESP":                       {Down4.Raw(layers.IPProtocolESP, Data(8)), none, none},
	} {
		p, _ := parse(c.packet)
		if src, dst, _ := p.FlowPorts(&header.Packet{}); src != c.src || dst != c.dst {
			t.Errorf("%s: %d and %d", name, src, dst)
		}
	}
}

func TestAHeaderIsWrittenAsItWasRead(t *testing.T) {
	for _, h := range []craft.IP{Down4.WithTOS(0xb9).WithDF(), Up6.WithTOS(0xb9)} {
		whole := h.UDP(80, 1232, Data(40))
		for _, packet := range append(craft.Fragments(whole, 24, 0x1234), whole) {
			p, _ := parse(packet)
			clear(p.Buf[:p.Body])
			p.WriteHeader()
			if !bytes.Equal(p.Bytes(), packet) {
				t.Errorf("got %x, want %x", p.Bytes(), packet)
			}
		}
	}
}

func TestSumsEqualThoseOfRFC1071(t *testing.T) {
	random := rand.NewChaCha8([32]byte{})
	for n := range 1600 {
		b := bytes.Repeat([]byte{0xff}, n+n%7)[n%7:]
		if n%3 > 0 {
			_, _ = random.Read(b)
		}
		want := 0
		for i, v := range b {
			want += int(v) << (8 - 8*(i%2))
			want = want&0xffff + want>>16
		}
		if got := header.Sum(0).Bytes(b).Checksum(); got != ^uint16(want) {
			t.Fatalf("%d bytes: %04x, want %04x", n, got, ^uint16(want))
		}
	}
}

func TestClampMSS(t *testing.T) {
	for offered, want := range map[int]int{1460: 1400, 1400: 1400, 536: 536} {
		p, _ := parse(Down4.SYN(80, 1232, offered))
		header.TCP(p.Payload()).ClampMSS(1400)
		if !bytes.Equal(p.Bytes(), Down4.SYN(80, 1232, want)) {
			t.Errorf("%d became %x", offered, p.Bytes())
		}
	}
}
