package link_test

import (
	"bytes"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/gopacket/layers"

	. "softwired/internal/testkit/rig"
	"softwired/internal/tools/craft"
	"softwired/pktio"
	"softwired/relay"
)

const both = Internet | Access

// Link n is 198.51.100.n0/31, or so, and the relay has station 1 on it.
func newLink(n int, carries pktio.Port, gateways ...string) relay.Link {
	l := relay.Link{
		Carries: carries,
		MAC:     MAC(pktio.Port(n), 1), MTU: 1500, VLAN: 10 * (n - 1), IPv4: Addr(fmt.Sprintf("198.51.100.%d1", n)),
	}
	for _, gateway := range gateways {
		l.IPv4Gateways = append(l.IPv4Gateways, Addr(gateway))
	}
	if len(gateways) == 0 {
		l.GatewayMAC = MAC(pktio.Port(n), 2)
	}
	return l
}

// from returns the header of frames that a station sends on link n.
func from(n int, station byte) craft.Link {
	return craft.Link{Dst: MAC(pktio.Port(n), 1), Src: MAC(pktio.Port(n), station), VLAN: 10 * (n - 1)}
}

// spread sends 200 flows up on a link, and returns how many went to each link and station.
func spread(r *Rig, n int) map[string]int {
	var frames [][]byte
	for host := range 200 {
		frames = append(frames,
			from(n, 2).Frame(IP(CE6, fmt.Sprintf("2001:db8:ffff:0:a:203:%x00:0", host)).UDP(1232, 80, nil)))
	}
	got := map[string]int{}
	for _, s := range r.Frames(both, frames...) {
		header, _, _ := craft.Unframe(s.Frame)
		want := from(s.Link, header.Dst[5])
		if header != (craft.Link{Dst: want.Src, Src: want.Dst, VLAN: want.VLAN}) {
			r.Fatalf("link %d got %v", s.Link, s)
		}
		got[fmt.Sprint(s.Link, "/", header.Dst[5])]++
	}
	return got
}

func expectSpread(r *Rig, n int, want ...string) {
	r.Helper()
	got := spread(r, n)
	if !slices.Equal(slices.Sorted(maps.Keys(got)), want) ||
		slices.Min(slices.Collect(maps.Values(got))) < 130/len(want) {
		r.Errorf("the flows went %v, want them even over %v", got, want)
	}
}

func TestTrafficMovesOffWhatIsDead(t *testing.T) {
	Both(t, Example(t, "map-t"), func(r *Rig) {
		r.Relink(newLink(1, Internet, "198.51.100.12", "198.51.100.13"), newLink(2, both, "198.51.100.22"),
			newLink(3, Access))
		answer := func(stations ...int) {
			for _, s := range stations {
				r.Frames(both,
					from(s/10, byte(s%10)).ARP(layers.ARPReply, Addr(fmt.Sprint("198.51.100.", s)), Addr(Own4)))
			}
		}
		answer(12, 13, 22)
		expectSpread(r, 3, "1/2", "1/3", "2/2")
		expectSpread(r, 2, "2/2") // it leaves as it came

		r.Setup.SetUp(1, false)
		expectSpread(r, 3, "2/2")
		r.Setup.SetUp(1, true)

		r.Wait(5 * time.Second)
		answer(13)
		expectSpread(r, 3, "1/3")
		expectSpread(r, 2, "1/3")

		r.Wait(5 * time.Second)
		expectSpread(r, 3, "1/2", "1/3", "2/2") // a router that only stopped answering may still forward
	})
}

func TestBothSidesOnAStick(t *testing.T) {
	for config, exchanges := range map[string][2][2][]byte{
		"map-t": {
			{Down4.UDP(80, 1232, nil), Down6.WithTTL(63).UDP(80, 1232, nil)},
			{Up6.UDP(1232, 80, nil), Up4.WithTTL(63).UDP(1232, 80, nil)},
		},
		"map-e": {
			{Down4.UDP(80, 1232, nil), ToCE.Tunnel(Down4.WithTTL(63).UDP(80, 1232, nil))},
			{FromCE.Tunnel(Up4.UDP(1232, 80, nil)), Up4.WithTTL(63).UDP(1232, 80, nil)},
		},
	} {
		Both(t, Example(t, config), func(r *Rig) {
			out := r.Relink(newLink(1, both)).Frames(both, from(1, 2).Frame(exchanges[0][0]),
				from(1, 2).Frame(exchanges[1][0]))
			if len(out) != 2 || out[0].Port != Access || out[1].Port != Internet ||
				!craft.Same(out[0].Packet(), exchanges[0][1]) || !craft.Same(out[1].Packet(), exchanges[1][1]) {
				r.Errorf("%s: %v, %v", config, out, r.Verdicts())
			}
		})
	}
}

func TestIPv4ByAnIPv6NextHop(t *testing.T) {
	r := NewRig(t, Example(t, "map-t")).Relink(newLink(1, Internet, "fe80::2"), newLink(2, Access))
	if asked := r.Wait(time.Second); !slices.ContainsFunc(asked, func(s Sent) bool {
		return s.Link == 1 && strings.Contains(s.String(), "NeighborSolicitation")
	}) {
		t.Errorf("it asked %v", asked)
	}
	station := MAC(1, 2)
	advertisement := IP("fe80::2", "fe80::ff:fe00:101").WithTTL(255).ICMP(136, 0, 7<<29,
		slices.Concat(Addr("fe80::2").AsSlice(), []byte{2, 1}, station[:]))
	r.Frames(Internet, from(1, 2).Frame(advertisement))
	expectSpread(r, 2, "1/2")
}

func TestProxyARP(t *testing.T) {
	internet := newLink(1, Internet, "192.0.2.1")
	internet.ProxyARP = netip.MustParsePrefix("192.0.0.0/22")
	r := NewRig(t, Example(t, "map-t")).Relink(internet, newLink(2, Access))
	for name, c := range map[string]struct {
		sender, target string
		answered       bool
	}{
		"a subscriber's address": {"192.0.2.1", CE4, true},
		"another in the subnet":  {"192.0.2.1", "192.0.3.7", false},
		"the gateway's":          {"192.0.3.7", "192.0.2.1", false},
		"an announcement":        {CE4, CE4, false},
	} {
		out := r.Frames(Internet, from(1, 2).ARP(layers.ARPRequest, Addr(c.sender), Addr(c.target)))
		want := craft.Link{Dst: MAC(1, 2), Src: MAC(1, 1)}.ARP(layers.ARPReply, Addr(c.target), Addr(c.sender))
		if (len(out) == 1) != c.answered || c.answered && !bytes.HasPrefix(out[0].Frame, want) {
			t.Errorf("%s: %v", name, out)
		}
	}
}

func TestGroups(t *testing.T) {
	r := NewRig(t, Example(t, "map-e"))
	if got := fmt.Sprintf("%x", r.Setup.Groups(2)); got != "[333300000001 3333ff000001 3333ff000201]" {
		t.Errorf("got %s", got)
	}
}
