package relay_test

import (
	"bytes"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/gopacket/layers"

	"softwired/internal/testkit/craft"
	"softwired/pktio"
	"softwired/relay"
)

const (
	gateway4 = "198.51.100.2"
	own6     = "2001:db8:eeee:6::1"
	gateway6 = "2001:db8:eeee:6::2"
)

func resolving(ports *[access + 1]relay.Port) {
	ports[internet].GatewayMAC, ports[internet].IPv4Gateway = [6]byte{}, addr(gateway4)
	ports[access].GatewayMAC, ports[access].IPv6Gateway = [6]byte{}, addr(gateway6)
}

// nd returns a solicitation (135) or an advertisement (136) with a link-layer address.
func nd(kind uint8, src, dst, target string, flags uint32, station [6]byte) []byte {
	return ip(src, dst).WithTTL(255).ICMP(kind, 0, flags, slices.Concat(addr(target).AsSlice(), []byte{kind - 134, 1}, station[:]))
}

func TestAnswersNeighbours(t *testing.T) {
	r := newRig(t, example(t, "map-t"))
	asking := craft.Link{Dst: [6]byte{255, 255, 255, 255, 255, 255}, Src: mac(internet, 2)}
	out := r.frames(internet, asking.ARP(layers.ARPRequest, addr(gateway4), addr(own4)), asking.ARP(layers.ARPRequest, addr(gateway4), addr("198.51.100.9")))
	if want := (craft.Link{Dst: mac(internet, 2), Src: mac(internet, 1)}).ARP(layers.ARPReply, addr(own4), addr(gateway4)); len(out) != 1 || !bytes.HasPrefix(out[0].frame, want) {
		t.Errorf("ARP got %v", out)
	}
	question := nd(135, gateway6, "ff02::1:ff00:1", own6, 0, mac(access, 2))
	r.expect(r.send(access, question), access, nd(136, own6, gateway6, own6, 7<<29, mac(access, 1)))
	r.expect(r.send(access, edited(question, 7, 254)), access) // it crossed a router
	r.expect(r.send(internet, ip(host4, own4).Ping(5, data(20))), internet, ip(own4, host4).Pong(5, data(20)))
	r.expect(r.send(internet, ip(host4, own4).TCP(5, 22, nil)), internet)
	r.expectVerdicts(map[string]uint64{"consumed": 3, "not_for_relay": 1, "malformed": 1, "not_served": 1})
}

func TestFollowsItsGateways(t *testing.T) {
	r := newRig(t, example(t, "map-t"), resolving)
	r.expect(r.send(internet, down4.UDP(80, 1232, nil)), access)
	asked := r.tick(time.Second)
	for _, want := range []string{"internet: ARP who has " + gateway4, "ff02::1:ff00:2 ICMPv6 NeighborSolicitation"} {
		if !slices.ContainsFunc(asked, func(s sent) bool { return strings.Contains(s.String(), want) }) {
			t.Errorf("no %q in %v", want, asked)
		}
	}
	for _, station := range []byte{2, 9} { // the router is replaced
		r.frames(internet, craft.Link{Dst: mac(internet, 1), Src: mac(internet, station)}.ARP(layers.ARPReply, addr(gateway4), addr(own4)))
		r.send(access, nd(136, gateway6, own6, gateway6, 7<<29, mac(access, station)))
		out := slices.Concat(r.send(internet, down4.UDP(80, 1232, nil)), r.send(access, up6.UDP(1232, 80, nil)))
		if len(out) != 2 || [6]byte(out[0].frame) != mac(access, station) || [6]byte(out[1].frame) != mac(internet, station) {
			t.Errorf("station %d: %v", station, out)
		}
	}
	r.expectVerdicts(map[string]uint64{"no_gateway": 1, "consumed": 4, "forwarded": 4})

	next := relay.NewSetup(r.table, r.ports[internet], r.ports[access], r.setup)
	if now, later := next.Gateways(access, r.now), next.Gateways(access, r.now+5*time.Second); !now[0].Alive || now[0].MAC != mac(access, 9) || later[0].Alive {
		t.Errorf("after a reload the gateway is %+v, and after silence %+v", now, later)
	}
}

func TestVLANs(t *testing.T) {
	for _, vlans := range [][2]int{{10, 20}, {0, 20}, {10, 0}} {
		r := newRig(t, example(t, "map-t"), func(ports *[access + 1]relay.Port) { ports[internet].VLAN, ports[access].VLAN = vlans[0], vlans[1] })
		stray := r.link(access)
		stray.VLAN = 30
		for range 2 {
			out := r.frames(internet|access, // one-armed
				r.link(internet).Frame(down4.UDP(80, 1232, nil)), stray.Frame(up6.UDP(1232, 80, nil)), r.link(access).Frame(up6.UDP(1232, 80, nil)))
			r.expect(out[:1], access, down6.WithTTL(63).UDP(80, 1232, nil))
			r.expect(out[1:], internet, up4.WithTTL(63).UDP(1232, 80, nil))
			r.slow()
		}
		r.expectVerdicts(map[string]uint64{"forwarded": 4, "wrong_vlan": 2})
	}
}

func TestFramesThatAreNotForIt(t *testing.T) {
	r := newRig(t, example(t, "map-t"))
	packet := down4.UDP(80, 1232, nil)
	r.expect(r.frames(internet, craft.Link{Dst: mac(internet, 7)}.Frame(packet), craft.Link{Dst: [6]byte{1, 0, 0x5e}}.Frame(packet),
		r.link(internet).Carry(layers.EthernetTypeLinkLayerDiscovery, data(50)), data(13), nil), 0)
	r.expectVerdicts(map[string]uint64{"wrong_mac": 1, "not_for_relay": 1, "not_ip": 1, "truncated": 2})
}

func TestOneSubscriberCannotUseUpTheErrors(t *testing.T) {
	r := newRig(t, example(t, "map-t"))
	flood, errors := slices.Repeat([][]byte{ip(neighbor6, host6).WithTTL(1).UDP(1236, 80, nil)}, 100), 0
	for range 100 {
		r.now += 10 * time.Millisecond
		errors += len(r.send(access, flood...))
		if out := r.send(access, up6.WithTTL(1).UDP(1232, 80, nil)); len(out) != 1 {
			t.Fatalf("at %v the quiet subscriber got %v", r.now, out)
		}
	}
	if errors < 100 || errors > 170 {
		t.Errorf("the flood earned %d errors in a second, want 100 and a burst", errors)
	}
}

func TestASpooferPaysForItsWholePrefix(t *testing.T) {
	r := newRig(t, example(t, "map-e", "icmp_on_drop = true"))
	errors := 0
	for subnet := range 256 {
		errors += len(r.send(access, ip(fmt.Sprintf("2001:db8:12:35%02x::1", subnet), br6).Tunnel(up4.UDP(1232, 80, nil))))
	}
	if errors != 64 {
		t.Errorf("it earned %d errors, want one burst of 64", errors)
	}
}

func TestHostGetsItsOwnPackets(t *testing.T) {
	r := newRig(t, example(t, "map-t"), resolving, func(ports *[access + 1]relay.Port) { ports[internet].Hosted = true })
	taken := map[netip.Addr]int{}
	r.Divert(func(p relay.Parcel) bool {
		packet, _ := craft.Read(p.Packet)
		taken[packet.Src]++
		return p.Port == internet && p.Neighbor == mac(internet, 2)
	})
	for i := range 5000 {
		r.send(internet, craft.IP{Src: netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)}), Dst: addr(own4)}.TCP(9, 179, nil))
	}
	r.send(internet, ip(gateway4, own4).UDP(49152, 3784, data(24)))
	if taken[addr(gateway4)] != 1 || len(taken) != 201 {
		t.Errorf("the host heard %d senders, and the gateway %d times", len(taken), taken[addr(gateway4)])
	}

	var b pktio.Burst
	reply := ip(own4, gateway4).UDP(49152, 3784, data(24))
	r.Inject(&b, relay.Parcel{Port: internet, Neighbor: mac(internet, 2), EtherType: 0x0800, Packet: reply})
	r.expect(r.collect(&b), internet, reply)
}
