package icmp_test

import (
	"testing"

	. "softwired/internal/testkit/rig"
	"softwired/internal/tools/craft"
	"softwired/relay/internal/header"
	"softwired/relay/internal/icmp"
)

func parse(packet []byte) *header.Packet {
	var p header.Packet
	p.Parse(packet, 0, header.IsIPv6(packet))
	return &p
}

func TestAllowed(t *testing.T) {
	pieces := craft.Fragments(Down4.UDP(80, 1232, Data(40)), 24, 1)
	for name, c := range map[string]struct {
		about []byte
		want  bool
	}{
		"a ping":           {Up6.Ping(1, nil), true},
		"a first fragment": {pieces[0], true},
		"a later one":      {pieces[1], false},
		"an error":         {Down4.ICMP(11, 0, 0, pieces[0]), false},
		"a group's packet": {IP("224.0.0.1", CE4).UDP(1, 2, nil), false},
	} {
		if icmp.Allowed(parse(c.about)) != c.want {
			t.Errorf("%s: want %t", name, c.want)
		}
	}
}

func TestMessages(t *testing.T) {
	long4 := Down4.UDP(80, 1232, Data(1400))
	long6 := Down6.UDP(80, 1232, Data(1400))
	for name, c := range map[string]struct {
		about []byte
		kind  header.Kind
		want  []byte
	}{
		"IPv4 stops at 576 bytes":   {long4, icmp.TimeExceeded(false), Up4.ICMP(11, 0, 0, long4[:548])},
		"IPv6 stops at 1280":        {long6, icmp.TimeExceeded(true), Up6.ICMP(3, 0, 0, long6[:1232])},
		"no MTU under 68":           {long4, icmp.TooBig(false, 20), Up4.ICMP(3, 4, 68, long4[:548])},
		"nor in IPv6 under 1280":    {long6, icmp.TooBig(true, 1000), Up6.ICMP(2, 0, 1280, long6[:1232])},
		"a reply has the same body": {Down6.Ping(7, Data(9)), header.Kind{}, Up6.Pong(7, Data(9))},
	} {
		var out header.Packet
		p := parse(c.about)
		buf := make([]byte, 0, 1500)
		if icmp.IsPing(p) {
			icmp.Pong(&out, buf, p, 0)
		} else {
			icmp.Error(&out, buf, c.kind, p.Dst, p, 0)
		}
		if !craft.Same(out.Bytes(), c.want) {
			t.Errorf("%s:\n%x\n%x", name, out.Bytes(), c.want)
		}
	}
}
