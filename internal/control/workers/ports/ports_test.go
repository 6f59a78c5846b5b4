package ports_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"testing"

	"github.com/google/gopacket/layers"

	"softwired/internal/api"
	"softwired/internal/control/workers/ports"
	. "softwired/internal/testkit/rig"
	"softwired/internal/tools/craft"
	"softwired/internal/tools/traffic"
	"softwired/relay"
	"softwired/rules"
)

var remote = netip.MustParseAddrPort("10.2.3.4:443")

// count returns a rig's count of whatever send does.
func count(r *Rig, send func()) api.PortUsage {
	addresses, _ := ports.Addresses(r.Table)
	census := &relay.PortCensus{}
	census.Reset(addresses, 1)
	r.CountPorts(census)
	send()
	return ports.Read(census, addresses, r.Table, ports.MostListed)
}

func portsOf(r *Rig, address string, port int) (all []netip.AddrPort) {
	s, _ := r.Table.Holder(Addr(address), port)
	for _, run := range s.Ports.Ranges() {
		for port := run[0]; port <= run[1]; port++ {
			all = append(all, netip.AddrPortFrom(Addr(address), uint16(port)))
		}
	}
	return all
}

func sendFrom(r *Rig, sources []netip.AddrPort) {
	var packets [][]byte
	for _, source := range sources {
		f, _ := traffic.Between(r.Table, source, remote)
		packets = append(packets, f.Up(46).In)
	}
	r.Send(Access, packets...)
}

func summary(list []api.PortUser) (text string) {
	for _, u := range list {
		text += fmt.Sprintf("%s %d/%d;", u.IPv6Prefix, u.InUse, u.Of)
	}
	return text
}

func TestFewAddressesAreCountedExactly(t *testing.T) {
	for _, mode := range []string{"map-t", "map-e"} {
		Both(t, Example(t, mode), func(r *Rig) {
			usage := count(r, func() {
				sendFrom(r, portsOf(r, "192.0.2.18", 1232)[:200])
				sendFrom(r, portsOf(r, "192.0.2.18", 1232)[100:200])
				sendFrom(r, portsOf(r, "192.0.2.18", 1236)[:4])
				sendFrom(r, portsOf(r, "192.0.2.19", 1232)[:1])
			})
			const want = "2001:db8:12:3400::/56 200/252;2001:db8:12:3500::/56 4/252;2001:db8:13:3400::/56 1/252;"
			if summary(usage.Ports) != want || summary(usage.FirstRangeOnly) != "2001:db8:12:3500::/56 4/252;" {
				r.Errorf("%s and %s", summary(usage.Ports), summary(usage.FirstRangeOnly))
			}
			if h := usage.Domains[0]; h.Count != 3 || h.UpTo != [...]uint64{2, 2, 2, 2, 2, 3} || h.FirstRangeOnly != 1 {
				r.Errorf("%+v", h)
			}
		})
	}
}

func TestScansAndForgeriesUseNoPort(t *testing.T) {
	Both(t, Example(t, "map-e"), func(r *Rig) {
		f, _ := traffic.Between(r.Table, netip.MustParseAddrPort("192.0.2.18:1232"), remote)
		tunnel := craft.IP{Src: f.CE, Dst: f.Relay}
		inner := IP("192.0.2.18", "10.2.3.4")
		const flags, reset = 33, 0x14
		usage := count(r, func() {
			r.Send(Internet, f.Down(46).In)
			r.Send(Access, tunnel.Tunnel(Edited(inner.TCP(1232, 443, nil), flags, reset)),
				tunnel.Tunnel(inner.ICMP(layers.ICMPv4TypeDestinationUnreachable, 3, 0, f.Down(46).In)),
				tunnel.Tunnel(inner.UDP(1236, 443, nil)))
		})
		r.ExpectVerdicts(map[string]uint64{"forwarded": 3, "spoofed_source": 1})
		if len(usage.Ports) > 0 {
			r.Error(summary(usage.Ports))
		}
	})
}

func TestAMillionSubscribersAreCountedToWithinFifteenPercent(t *testing.T) {
	r := NewRig(t, BuildTable(t, []rules.Domain{{
		Name: "many", Mode: rules.MAPT, DMR: netip.MustParsePrefix("2001:db8:ffff::/64"),
		Rules: []rules.Rule{{
			IPv4Prefix: netip.MustParsePrefix("100.64.0.0/18"), IPv6Prefix: netip.MustParsePrefix("3fff::/36"),
			EALength: 20, PSIDOffset: 6,
		}},
	}}))
	random := rand.New(rand.NewPCG(1, 2))
	usage := count(r, func() {
		for i := range 64 {
			all := portsOf(r, "100.64.7.7", 1024+16*i)
			switch i % 3 {
			case 0:
				random.Shuffle(len(all), func(a, b int) { all[a], all[b] = all[b], all[a] })
			case 1: // only the even ones, as Linux picks them
				for j := range len(all) / 2 {
					all[j] = all[2*j]
				}
			}
			sendFrom(r, all[:504])
		}
	})
	for _, u := range usage.Ports {
		if !u.IsEstimate || u.Of != 1008 || math.Abs(float64(u.InUse)/504-1) > 0.15 {
			t.Errorf("%s: %d of %d, want 504 of 1008", u.IPv6Prefix, u.InUse, u.Of)
		}
	}
	if len(usage.Ports) != 64 {
		t.Errorf("%d are listed", len(usage.Ports))
	}
}

func TestAPortThatTwoRelaysSawCountsOnce(t *testing.T) {
	var parts []api.PortUsage
	for _, span := range [][2]int{{0, 4}, {2, 100}, {50, 150}} {
		r := NewRig(t, Example(t, "map-t"))
		parts = append(parts, count(r, func() { sendFrom(r, portsOf(r, "192.0.2.18", 1232)[span[0]:span[1]]) }))
	}
	joined := ports.Join(parts, 10)
	if summary(joined.Ports) != "2001:db8:12:3400::/56 150/252;" || len(joined.FirstRangeOnly) > 0 {
		t.Errorf("%+v", joined)
	}
}
