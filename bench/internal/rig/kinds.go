//go:build linux

package rig

import (
	"fmt"
	"math/rand/v2"

	"github.com/google/gopacket/layers"

	"softwired/bench/internal/timing"
	"softwired/internal/config"
	"softwired/internal/tools/craft"
	"softwired/internal/tools/traffic"
	"softwired/pktio"
)

// A kind is one sort of packet, for the engine alone.
type kind struct {
	name      string
	write     func(dir string) (string, error)
	from      pktio.Port
	forwarded bool
	packets   func(f *sender) [][]byte
}

// A sender is a flow, with the headers and ports that its packets need.
type sender struct {
	traffic.Flow
	down, up, outer craft.IP
	port            int
	peer            traffic.Flow // another subscriber's, with this one as its remote end
	id              uint16
}

var (
	translated, tunnelled = mapConfig("map-t", dmr, 16), mapConfig("map-e", brAddress, 16)
	large                 = make([]byte, 1372)
	fullSize              = make([]byte, 1472)
)

func one(packet []byte) [][]byte { return [][]byte{packet} }

func inputs(exchanges []traffic.Exchange) (packets [][]byte) {
	for _, x := range exchanges {
		packets = append(packets, x.In)
	}
	return packets
}

func downward(down, _ []traffic.Exchange) [][]byte { return inputs(down) }
func upward(_, up []traffic.Exchange) [][]byte     { return inputs(up) }

func (f *sender) lastFragment(id uint16) []byte {
	return craft.Fragments(f.down.UDP(443, f.port, make([]byte, 2952)), 1480, id)[1]
}

// The first is the yardstick.
var kinds = []kind{
	{"plain UDP", translated, pktio.Internet, true, func(f *sender) [][]byte { return one(f.Down(46).In) }},
	{"a ping", translated, pktio.Internet, true, func(f *sender) [][]byte { return downward(f.Pings()) }},
	{
		"a SYN to clamp",
		mapConfig("map-t", dmr+"\ntcp_mss = 1400", 16),
		pktio.Internet,
		true,
		func(f *sender) [][]byte { return downward(f.SYNs()) },
	},
	{"ESP, to a whole address", mapConfig("map-t", dmr, 8), pktio.Internet, true, func(f *sender) [][]byte {
		return one(f.down.Raw(layers.IPProtocolESP, large))
	}},
	{"a tunnel packet with the encapsulation limit", tunnelled, pktio.Access, true, func(f *sender) [][]byte {
		return one(craft.WithEncapsulationLimit(f.Up(576).In))
	}},
	{
		"a translated hairpin",
		translated,
		pktio.Access,
		true,
		func(f *sender) [][]byte { return one(f.peer.Up(1200).In) },
	},
	{"a tunnelled hairpin", tunnelled, pktio.Access, true, func(f *sender) [][]byte { return one(f.peer.Up(1200).In) }},
	{"1,400 bytes of UDP with no checksum", translated, pktio.Internet, true, func(f *sender) [][]byte {
		return one(craft.WithoutChecksum(f.down.UDP(443, f.port, large)))
	}},
	{
		"a fragment from the internet",
		translated,
		pktio.Internet,
		true,
		func(f *sender) [][]byte { return downward(f.Fragments(f.id)) },
	},
	{
		"a fragment from a subscriber",
		translated,
		pktio.Access,
		true,
		func(f *sender) [][]byte { return upward(f.Fragments(f.id)) },
	},
	{
		"1,500 bytes to cut for a tunnel",
		tunnelled,
		pktio.Internet,
		true,
		func(f *sender) [][]byte { return one(f.down.UDP(443, f.port, fullSize)) },
	},
	{"a fragment of a tunnel packet", tunnelled, pktio.Access, true, func(f *sender) [][]byte {
		return craft.Fragments(f.outer.Tunnel(f.up.UDP(f.port, 443, fullSize)), 1448, f.id)
	}},
	{"an ICMP error from a subscriber", translated, pktio.Access, true, func(f *sender) [][]byte {
		quote := craft.IP{Src: f.Relay, Dst: f.CE}.UDP(443, f.port, nil)
		return one(f.outer.ICMP(layers.ICMPv6TypeDestinationUnreachable, layers.ICMPv6CodePortUnreachable, 0, quote))
	}},
	{"an ICMP error from the internet", translated, pktio.Internet, true, func(f *sender) [][]byte {
		return one(f.down.ICMP(layers.ICMPv4TypeTimeExceeded, 0, 0, f.up.UDP(f.port, 443, nil)))
	}},
	{
		"a flood at a closed port",
		translated,
		pktio.Internet,
		false,
		func(f *sender) [][]byte { return one(f.down.UDP(443, 80, nil)) },
	},
	{
		"a flood from spoofed sources",
		translated,
		pktio.Access,
		false,
		func(f *sender) [][]byte { return one(f.outer.UDP(f.port^4, 443, nil)) },
	},
	{
		"a flood of repeated fragments",
		translated,
		pktio.Internet,
		false,
		func(f *sender) [][]byte { return one(f.lastFragment(f.id)) },
	},
	{"a flood of fragments that must wait", translated, pktio.Internet, false, func(f *sender) (all [][]byte) {
		for i := range uint16(8) {
			all = append(all, f.lastFragment(f.id+i))
		}
		return all
	}},
}

func (r *rig) newTimer(k kind) (*timing.Timer, error) {
	path, err := k.write(r.dir)
	if err != nil {
		return nil, err
	}
	c, err := config.Load(path)
	if err != nil {
		return nil, err
	}
	random := rand.New(rand.NewPCG(1, 1))
	flows, err := traffic.Flows(c.Table, 2048, random)
	var frames [][]byte
	for i, f := range flows {
		s := sender{
			Flow:  f,
			port:  int(f.Subscriber.Port()),
			id:    uint16(random.Uint32()),
			outer: craft.IP{Src: f.CE, Dst: f.Relay},
		}
		s.down = craft.IP{Src: f.Remote.Addr(), Dst: f.Subscriber.Addr()}
		s.up = craft.IP{Src: f.Subscriber.Addr(), Dst: f.Remote.Addr()}
		s.peer, _ = traffic.Between(c.Table, flows[(i+1)%len(flows)].Subscriber, f.Subscriber)
		for _, packet := range k.packets(&s) {
			frames = append(frames, craft.Link{Dst: timing.Links[k.from-1].MAC}.Frame(packet))
		}
	}
	return timing.New(c.Table, k.from, frames), err
}

// measureKinds times the engine alone on each kind, in turns with plain packets.
func (r *rig) measureKinds(_ *workload, out *report) error {
	plain, err := r.newTimer(kinds[0])
	for i := 0; i < len(kinds) && err == nil; i++ {
		k := kinds[i]
		var t *timing.Timer
		if t, err = r.newTimer(k); err != nil {
			break
		}
		var costs pair
		for range 3 * r.rounds {
			costs.add(t.Cost(), plain.Cost())
		}
		if share := t.Forwarded(); k.forwarded && share < 1 || !k.forwarded && share > 0 {
			return fmt.Errorf("%s: %.1f%% of the frames were forwarded", k.name, 100*share)
		}
		out.add("The engine alone, in nanoseconds for a frame", []string{"kind", "this kind", "plain", "ratio"},
			append([]string{k.name}, costs.cells()...)...)
		err = r.ctx.Err()
	}
	return err
}
