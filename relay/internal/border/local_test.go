package border_test

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/google/gopacket/layers"

	. "softwired/internal/testkit/rig"
	"softwired/internal/tools/craft"
	"softwired/pktio"
	"softwired/relay"
)

const (
	gateway4 = "198.51.100.2"
	gateway6 = "2001:db8:eeee:6::2"
)

func resolving(ports *[Access + 1]relay.Link) {
	ports[Internet].GatewayMAC = [6]byte{}
	ports[Internet].IPv4Gateways = []netip.Addr{Addr(gateway4)}
	ports[Access].GatewayMAC = [6]byte{}
	ports[Access].IPv6Gateways = []netip.Addr{Addr(gateway6)}
}

func TestFramesThatAreNotForIt(t *testing.T) {
	r := NewRig(t, Example(t, "map-t"))
	packet := Down4.UDP(80, 1232, nil)
	r.Expect(r.Frames(Internet, craft.Link{Dst: MAC(Internet, 7)}.Frame(packet),
		craft.Link{Dst: [6]byte{1, 0, 0x5e}}.Frame(packet),
		r.Link(Internet).Carry(layers.EthernetTypeLinkLayerDiscovery, Data(50)), Data(13), nil), 0)
	r.ExpectVerdicts(map[string]uint64{"wrong_mac": 1, "not_for_relay": 1, "not_ip": 1, "truncated": 2})
}

func TestOneSubscriberCannotUseUpTheErrors(t *testing.T) {
	r := NewRig(t, Example(t, "map-t"))
	flood := slices.Repeat([][]byte{IP(Neighbor6, Host6).WithTTL(1).UDP(1236, 80, nil)}, 100)
	errors := 0
	for range 100 {
		r.Now += 10 * time.Millisecond
		errors += len(r.Send(Access, flood...))
		if out := r.Send(Access, Up6.WithTTL(1).UDP(1232, 80, nil)); len(out) != 1 {
			t.Fatalf("at %v the quiet subscriber got %v", r.Now, out)
		}
	}
	if errors < 100 || errors > 170 {
		t.Errorf("the flood earned %d errors in a second, want 100 and a burst", errors)
	}
}

func TestASpooferPaysForItsWholePrefix(t *testing.T) {
	r := NewRig(t, Example(t, "map-e", "icmp_on_drop = true"))
	errors := 0
	for subnet := range 256 {
		errors += len(r.Send(Access,
			IP(fmt.Sprintf("2001:db8:12:35%02x::1", subnet), BR6).Tunnel(Up4.UDP(1232, 80, nil))))
	}
	if errors != 64 {
		t.Errorf("it earned %d errors, want one burst of 64", errors)
	}
}

func TestHostGetsItsOwnPackets(t *testing.T) {
	r := NewRig(t, Example(t, "map-t"), resolving, func(ports *[Access + 1]relay.Link) {
		ports[Internet].Hosted = true
	})
	taken := map[netip.Addr]int{}
	r.Divert(func(p relay.PuntedPacket) bool {
		packet, _ := craft.Read(p.Packet)
		taken[packet.Src]++
		return p.Link == 1 && p.Neighbor == MAC(Internet, 2)
	})
	for i := range 5000 {
		r.Send(Internet,
			craft.IP{Src: netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)}), Dst: Addr(Own4)}.TCP(9, 179, nil))
	}
	r.Send(Internet, IP(gateway4, Own4).UDP(49152, 3784, Data(24)))
	if taken[Addr(gateway4)] != 1 || len(taken) != 201 {
		t.Errorf("the host heard %d senders, and the gateway %d times", len(taken), taken[Addr(gateway4)])
	}

	var b pktio.Burst
	reply := IP(Own4, gateway4).UDP(49152, 3784, Data(24))
	r.Inject(&b, relay.PuntedPacket{Link: 1, Neighbor: MAC(Internet, 2), EtherType: 0x0800, Packet: reply})
	r.Expect(r.Collect(&b), Internet, reply)
}
