package border_test

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"
	"time"

	. "softwired/internal/testkit/rig"
	"softwired/internal/tools/craft"
	"softwired/relay"
)

const filters = `
[[filter]]
name = "friends"
destination = "10.9.0.0/16"
action = "accept"
[[filter]]
name = "mail"
side = "access"
protocol = "tcp"
destination_ports = 25
action = "drop"
[[filter]]
name = "reflection"
side = "internet"
source_ports = [19, "1900-1901"]
action = "drop"
[[filter]]
name = "pings"
protocol = "icmp"
action = "limit"
packets_per_second = 10
`

func TestFilters(t *testing.T) {
	up := func(to string, port int) []byte { return FromCE.Tunnel(IP(CE4, to).TCP(1232, port, nil)) }
	Both(t, Example(t, "map-e"), func(r *Rig) {
		r.Enforce(filters)
		r.Expect(r.Send(Access, up(Host4, 25), up("10.9.0.1", 25), up(CE4, 25), FromCE.Tunnel(Up4.TCP(1236, 25, nil))),
			Internet, IP(CE4, "10.9.0.1").WithTTL(63).TCP(1232, 25, nil))
		pieces := craft.Fragments(Down4.UDP(1901, 1232, Data(100)), 40, 1)
		r.Expect(r.Send(Internet, Down4.UDP(19, 1232, nil), pieces[1], pieces[0], pieces[2]), Access)
		for range 2 {
			if out := r.Send(Internet, slices.Repeat([][]byte{Down4.Ping(1232, nil)}, 15)...); len(out) != 10 {
				r.Errorf("%d pings passed in a second", len(out))
			}
			r.Wait(time.Second)
		}
		r.ExpectVerdicts(map[string]uint64{"forwarded": 21, "filtered": 16, "spoofed_source": 1})
		r.Enforce("[[filter]]\nname = \"new\"\naction = \"accept\"\n" + filters)
		var got [][2]uint64
		for _, f := range r.Counters().Filters {
			got = append(got, [2]uint64{f.Packets, f.Dropped})
		}
		if want := [][2]uint64{{}, {1, 0}, {2, 2}, {4, 4}, {30, 10}}; !slices.Equal(got, want) {
			r.Errorf("after a reload the filters have %v, want %v", got, want)
		}
	})
}

func TestABlockHitsOneSubscriberBothWays(t *testing.T) {
	Both(t, Example(t, "map-t"), func(r *Rig) {
		r.Enforce("", netip.MustParsePrefix("2001:db8:12:3400::/56"))
		r.Expect(r.Send(Internet, Down4.UDP(80, 1232, nil), Down4.UDP(80, 1236, nil)), Access,
			IP(Host6, Neighbor6).WithTTL(63).UDP(80, 1236, nil))
		r.Expect(r.Send(Access, Up6.UDP(1232, 80, nil), IP(Neighbor6, CE4As6).UDP(1236, 1232, nil)), Internet)
		r.ExpectVerdicts(map[string]uint64{"forwarded": 1, "blocked": 3})
		if rule := r.Counters().Rules[0]; rule.Down != (relay.Traffic{Packets: 1, Bytes: 48}) || rule.Dropped != 3 {
			r.Errorf("the rule has %+v", rule)
		}
	})
}

func TestMarks(t *testing.T) {
	const marked = 10<<2 | 1
	check(t, "map-t", map[string]behaviour{
		"translated": {
			"dscp = 10",
			Internet,
			Down4.WithTOS(0xb9).UDP(80, 1232, nil),
			"forwarded",
			Access,
			Down6.WithTTL(63).WithTOS(marked).UDP(80, 1232, nil),
		},
		"not upward": {
			"dscp = 10",
			Access,
			Up6.WithTOS(0xb9).UDP(1232, 80, nil),
			"forwarded",
			Internet,
			Up4.WithTTL(63).WithTOS(0xb9).UDP(1232, 80, nil),
		},
	})
	check(t, "map-e", map[string]behaviour{"the outer header alone": {
		"dscp = 10",
		Internet,
		Down4.WithTOS(0xb9).UDP(80, 1232, nil),
		"forwarded",
		Access,
		ToCE.WithTOS(marked).Tunnel(Down4.WithTTL(63).WithTOS(0xb9).UDP(80, 1232, nil)),
	}})
	Both(t, Example(t, "map-e", "flow_label = true"), func(r *Rig) {
		var labels []uint32
		for _, s := range r.Send(Internet, Down4.UDP(80, 1232, nil), Down4.UDP(80, 1232, Data(1472)),
			Down4.UDP(81, 1232, nil)) {
			labels = append(labels, binary.BigEndian.Uint32(s.Packet())&0xfffff)
		}
		if len(labels) != 4 || len(slices.Compact(slices.Clone(labels))) != 2 || labels[2] == labels[3] ||
			slices.Contains(labels, 0) {
			r.Errorf("one flow, also when it is cut, and then another, have the labels %x", labels)
		}
	})
}

func TestIgnoreDF(t *testing.T) {
	big := Down4.WithDF().UDP(80, 1232, Data(1472))
	Both(t, Example(t, "map-t", "ignore_df = true"), func(r *Rig) {
		r.Expect(r.Joined(r.Send(Internet, big), 1500), Access, Down6.WithTTL(63).UDP(80, 1232, Data(1472)))
	})
	Both(t, Example(t, "map-e", "ignore_df = true"), func(r *Rig) {
		r.Expect(r.Joined(r.Send(Internet, big), 1500), Access,
			ToCE.Tunnel(Down4.WithDF().WithTTL(63).UDP(80, 1232, Data(1472))))
	})
}

func TestLimitsCanBeSet(t *testing.T) {
	r := NewRig(t, Example(t, "map-t")).Enforce("[limits]\nicmp_errors = 0\nfragment_timeout = \"1s\"\n" +
		"fragment_datagrams_each = 64")
	r.Expect(r.Send(Internet, Down4.WithTTL(1).UDP(80, 1232, nil)), Internet)
	for id := range uint16(70) {
		r.Send(Internet, craft.Fragments(Down4.UDP(80, 1232, Data(100)), 80, id)[1])
	}
	r.Wait(time.Second)
	r.ExpectVerdicts(map[string]uint64{"ttl_expired": 1, "fragment_limit": 6, "fragment_timeout": 64})
}
