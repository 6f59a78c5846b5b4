package link_test

import (
	"bytes"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/gopacket/layers"

	. "softwired/internal/testkit/rig"
	"softwired/internal/tools/craft"
	"softwired/relay"
)

const (
	gateway4 = "198.51.100.2"
	own6     = "2001:db8:eeee:6::1"
	gateway6 = "2001:db8:eeee:6::2"
)

func resolving(ports *[Access + 1]relay.Link) {
	ports[Internet].GatewayMAC = [6]byte{}
	ports[Internet].IPv4Gateways = []netip.Addr{Addr(gateway4)}
	ports[Access].GatewayMAC = [6]byte{}
	ports[Access].IPv6Gateways = []netip.Addr{Addr(gateway6)}
}

// nd returns a solicitation (135) or an advertisement (136) with a link-layer address.
func nd(kind uint8, src, dst, target string, flags uint32, station [6]byte) []byte {
	return IP(src, dst).WithTTL(255).ICMP(kind, 0, flags,
		slices.Concat(Addr(target).AsSlice(), []byte{kind - 134, 1}, station[:]))
}

func TestAnswersNeighbours(t *testing.T) {
	r := NewRig(t, Example(t, "map-t"))
	asking := craft.Link{Dst: [6]byte{255, 255, 255, 255, 255, 255}, Src: MAC(Internet, 2)}
	out := r.Frames(Internet, asking.ARP(layers.ARPRequest, Addr(gateway4), Addr(Own4)),
		asking.ARP(layers.ARPRequest, Addr(gateway4), Addr("198.51.100.9")))
	if want := (craft.Link{Dst: MAC(Internet, 2), Src: MAC(Internet, 1)}).ARP(layers.ARPReply, Addr(Own4),
		Addr(gateway4)); len(out) != 1 || !bytes.HasPrefix(out[0].Frame, want) {
		t.Errorf("ARP got %v", out)
	}
	question := nd(135, gateway6, "ff02::1:ff00:1", own6, 0, MAC(Access, 2))
	r.Expect(r.Send(Access, question), Access, nd(136, own6, gateway6, own6, 7<<29, MAC(Access, 1)))
	r.Expect(r.Send(Access, Edited(question, 7, 254)), Access) // it crossed a router
	r.Expect(r.Send(Internet, IP(Host4, Own4).Ping(5, Data(20))), Internet, IP(Own4, Host4).Pong(5, Data(20)))
	r.Expect(r.Send(Internet, IP(Host4, Own4).TCP(5, 22, nil)), Internet)
	r.ExpectVerdicts(map[string]uint64{"consumed": 3, "not_for_relay": 1, "malformed": 1, "not_served": 1})
}

func TestFollowsItsGateways(t *testing.T) {
	r := NewRig(t, Example(t, "map-t"), resolving)
	r.Expect(r.Send(Internet, Down4.UDP(80, 1232, nil)), Access)
	asked := r.Wait(time.Second)
	for _, want := range []string{"internet: ARP who has " + gateway4, "ff02::1:ff00:2 ICMPv6 NeighborSolicitation"} {
		if !slices.ContainsFunc(asked, func(s Sent) bool { return strings.Contains(s.String(), want) }) {
			t.Errorf("no %q in %v", want, asked)
		}
	}
	for _, station := range []byte{2, 9} { // the router is replaced
		r.Frames(Internet, craft.Link{Dst: MAC(Internet, 1), Src: MAC(Internet, station)}.ARP(layers.ARPReply,
			Addr(gateway4), Addr(Own4)))
		r.Send(Access, nd(136, gateway6, own6, gateway6, 7<<29, MAC(Access, station)))
		out := slices.Concat(r.Send(Internet, Down4.UDP(80, 1232, nil)), r.Send(Access, Up6.UDP(1232, 80, nil)))
		if len(out) != 2 || [6]byte(out[0].Frame) != MAC(Access, station) ||
			[6]byte(out[1].Frame) != MAC(Internet, station) {
			t.Errorf("station %d: %v", station, out)
		}
	}
	r.ExpectVerdicts(map[string]uint64{"no_gateway": 1, "consumed": 4, "forwarded": 4})

	next := relay.NewSetup(r.Table, r.Ports[Internet:], r.Setup)
	now := next.Gateways(int(Access), r.Now)
	later := next.Gateways(int(Access), r.Now+5*time.Second)
	if !now[0].Alive || now[0].MAC != MAC(Access, 9) || later[0].Alive {
		t.Errorf("after a reload the gateway is %+v, and after silence %+v", now, later)
	}
}

func TestVLANs(t *testing.T) {
	for _, vlans := range [][2]int{{10, 20}, {0, 20}, {10, 0}} {
		r := NewRig(t, Example(t, "map-t"), func(ports *[Access + 1]relay.Link) {
			ports[Internet].VLAN, ports[Access].VLAN = vlans[0], vlans[1]
		})
		stray := r.Link(Access)
		stray.VLAN = 30
		for range 2 {
			out := r.Frames(Internet|Access, // one-armed
				r.Link(Internet).Frame(Down4.UDP(80, 1232, nil)), stray.Frame(Up6.UDP(1232, 80, nil)),
				r.Link(Access).Frame(Up6.UDP(1232, 80, nil)))
			r.Expect(out[:1], Access, Down6.WithTTL(63).UDP(80, 1232, nil))
			r.Expect(out[1:], Internet, Up4.WithTTL(63).UDP(1232, 80, nil))
			r.Slow()
		}
		r.ExpectVerdicts(map[string]uint64{"forwarded": 4, "wrong_vlan": 2})
	}
}
