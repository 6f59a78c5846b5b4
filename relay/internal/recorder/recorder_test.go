package recorder_test

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"softwired/internal/testkit/rig"
	"softwired/internal/tools/craft"
	"softwired/pktio"
	"softwired/relay"
)

const (
	home   = "2001:db8:12:3400::/56"
	ce     = "2001:db8:12:3400:0:c000:212:34"
	server = "2001:db8:ffff:0:a:203:400:0"
)

func records(r *rig.Rig, prefix string) []relay.DropRecord {
	return r.ReadDrops(nil, r.FindDrops(netip.MustParsePrefix(prefix)))
}

func TestEachKindOfDropIsKeptForItsSubscriber(t *testing.T) {
	const filter = "[[filter]]\nname = \"mail\"\nprotocol = \"tcp\"\ndestination_ports = [25]\naction = \"drop\"\n"
	down := rig.IP("10.2.3.4", "192.0.2.18")
	for _, c := range []struct {
		name, owner, want string
		from              pktio.Port
		packet            []byte
		isBlocked         bool
	}{
		{"a wrong port", home, "spoofed_source 5 5000", rig.Access, rig.IP(ce, server).UDP(5000, 53, nil), false},
		{"a filter", home, "filtered 5 1232 mail", rig.Access, rig.IP(ce, server).TCP(1232, 25, nil), false},
		{"a block, going up", home, "blocked 5 1232", rig.Access, rig.IP(ce, server).UDP(1232, 53, nil), true},
		{"a block, going down", home, "blocked 5 53", rig.Internet, down.UDP(53, 1232, nil), true},
		{"no hops left", home, "ttl_expired 5 53", rig.Internet, down.WithTTL(1).UDP(53, 1232, nil), false},
		{"nobody's port", "192.0.2.18/32", "excluded_port 5 53", rig.Internet, down.UDP(53, 80, nil), false},
		{"a stranger", "3fff::/56", "no_rule 5 5000", rig.Access, rig.IP("3fff::1", server).UDP(5000, 53, nil), false},
	} {
		t.Run(c.name, func(t *testing.T) {
			rig.Both(t, rig.Example(t, "map-t"), func(r *rig.Rig) {
				r.Enforce(filter)
				if c.isBlocked {
					r.Enforce(filter, netip.MustParsePrefix(home))
				}
				r.Now += time.Second
				r.Send(c.from, slices.Repeat([][]byte{c.packet}, 5)...)
				var got string
				for _, e := range records(r, c.owner) {
					last := e.Drops[0]
					got += fmt.Sprint(e.Verdict, " ", e.Count, " ", last.Flows[0].SrcPort, " ")
					got += r.FilterName(last.Filter, last.At)
				}
				if got != c.want && got != c.want+" " {
					r.Errorf("got %q, want %q", got, c.want)
				}
			})
		})
	}
}

func TestFragmentsThatWaitInVainAreKept(t *testing.T) {
	r := rig.NewRig(t, rig.Example(t, "map-t"))
	r.Send(rig.Access, craft.Fragments(rig.IP(ce, server).UDP(1232, 53, rig.Data(2000)), 1280, 7)[1])
	r.Wait(time.Minute)
	if got := records(r, home); len(got) != 1 || got[0].Verdict.String() != "fragment_timeout" || got[0].Count != 1 {
		t.Errorf("%+v", got)
	}
}

func TestNoFloodHidesAnotherHomeOrPushesItOut(t *testing.T) {
	for name, flood := range map[string]func(i int) (pktio.Port, []byte){
		"a home that sends from ever new addresses": func(i int) (pktio.Port, []byte) {
			return rig.Access, rig.IP(fmt.Sprintf("2001:db8:13:34%02x::%x", i&255, i&0xffff), server).UDP(5000, 53, nil)
		},
		"a stranger that does": func(i int) (pktio.Port, []byte) {
			return rig.Access, rig.IP(fmt.Sprintf("3fff:0:0:%x::%x", i&255, i&0xffff), server).UDP(5000, 53, nil)
		},
		"a scan of every address": func(i int) (pktio.Port, []byte) {
			return rig.Internet, rig.IP("10.2.3.4", fmt.Sprintf("100.64.%d.%d", i>>8&255, i&255)).UDP(53, 80, nil)
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := rig.NewRig(t, rig.Example(t, "map-t"))
			r.Engine = relay.NewSmall(r.Setup, 1, 512)
			r.Send(rig.Access, rig.IP(ce, server).UDP(5000, 53, nil))
			for i := range 20_000 {
				r.Now += 10 * time.Millisecond
				r.Send(flood(i))
			}
			r.Send(rig.Access, rig.IP(ce, server).UDP(5001, 53, nil))
			got := records(r, home)
			if len(got) != 1 || got[0].Count != 2 || got[0].Drops[1].Flows[0].SrcPort != 5000 {
				t.Errorf("%+v", got)
			}
		})
	}
}

func TestAFloodIsCountedExactlyAndItsLastHeadersAreRecent(t *testing.T) {
	r := rig.NewRig(t, rig.Example(t, "map-t"))
	burst := slices.Repeat([][]byte{r.Link(rig.Access).Frame(rig.IP(ce, server).UDP(5000, 53, nil))}, 100)
	for range 500 {
		r.Now += 7 * time.Millisecond
		r.Frames(rig.Access, burst...)
	}
	if got := records(r, home); len(got) != 1 || got[0].Count != 50_000 || r.Now-got[0].Drops[0].At > time.Second {
		t.Errorf("%+v", got)
	}
}
