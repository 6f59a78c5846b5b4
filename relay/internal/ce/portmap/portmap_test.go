package portmap_test

import (
	"bytes"
	"testing"

	. "softwired/internal/testkit/rig"
	"softwired/relay/internal/ce/portmap"
	"softwired/relay/internal/header"
	"softwired/rules"
)

func TestTheRunStandsForTheSet(t *testing.T) {
	m := portmap.New(rules.PortSet{Offset: 6, Length: 8, PSID: 0x34, Floor: 1024})
	const inside = 1<<16 - 252
	for name, c := range map[string]struct {
		rewrite func(p, quote *header.Packet) bool
		in, out []byte
	}{
		"TCP out":      {m.Out, Up4.TCP(inside, 80, nil), Up4.TCP(1232, 80, nil)},
		"a reply back": {m.Back, Down4.Pong(1233, nil), Down4.Pong(inside+1, nil)},
		"an error back": {
			m.Back, Down4.ICMP(3, 3, 0, Up4.UDP(1232, 80, nil)), Down4.ICMP(3, 3, 0, Up4.UDP(inside, 80, nil)),
		},
		"a port below the run": {m.Out, Up4.UDP(inside-1, 80, nil), nil},
		"a neighbour's port":   {m.Back, Down4.UDP(80, 1236, nil), nil},
	} {
		var p, quote header.Packet
		p.Parse(c.in, 0, false)
		p.FlowPorts(&quote)
		if ok := c.rewrite(&p, &quote); ok != (c.out != nil) || ok && !bytes.Equal(p.Bytes(), c.out) {
			t.Errorf("%s: %t, %x", name, ok, p.Bytes())
		}
	}
}
