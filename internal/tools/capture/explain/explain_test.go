package explain_test

import (
	"strings"
	"testing"

	"softwired/internal/config"
	. "softwired/internal/testkit/rig"
	"softwired/internal/tools/capture/explain"
	"softwired/pktio"
	"softwired/relay"
)

func TestWhy(t *testing.T) {
	const b4 = "2001:db8:12:3400::1"
	for name, c := range map[string]struct {
		example string
		from    pktio.Port
		packet  []byte
		want    string
	}{
		"a neighbour's port": {
			"map-t",
			Access,
			Up6.UDP(1236, 80, nil),
			"192.0.2.18:1236 is held by 2001:db8:12:3500::/56 (PSID 53)|port 1236 is not in its set",
		},
		"another offset": {"map-t", Access, Up6.UDP(0x1340, 80, nil), "psid_offset = 4, where the relay has 6"},
		"the legacy ID": {
			"map-e",
			Access,
			IP("2001:db8:12:3400:c0:2:1200:3400", BR6).Tunnel(Up4.UDP(1232, 80, nil)),
			`and should from ` + CE6 + `|iid = "legacy"`,
		},
		"fewer EA bits": {
			"map-t",
			Access,
			IP("2001:db8:12:3000:0:c000:212:3", Host6).UDP(1216, 80, nil),
			"ea_length = 12, where the relay has 16",
		},
		"a tunnel to a dmr": {"map-t", Access, IP(CE6, Host6).Tunnel(Up4.UDP(1232, 80, nil)), "Its CE tunnels"},
		"a stranger": {
			"map-t", Access, IP("3fff::1", Host6).UDP(1232, 80, nil), "no rule or binding covers 3fff::1",
		},
		"the wrong relay": {
			"map-e",
			Access,
			IP(CE6, "2001:db8:ffff::2").Tunnel(Up4.UDP(1232, 80, nil)),
			"takes 2001:db8:ffff::2 for the relay|br_address " + BR6,
		},
		"too wide a route": {
			"map-t",
			Internet,
			IP(Host4, "192.0.3.1").UDP(80, 1232, nil),
			"Nobody holds 192.0.3.1:1232|narrow the route",
		},
		"swapped, from above": {"map-t", Internet, Up6.UDP(1232, 80, nil), "may be swapped"},
		"swapped, from below": {"map-t", Access, Down4.UDP(80, 1232, nil), "may be swapped"},
		"an unbound port": {
			"lw4o6",
			Internet,
			Down4.UDP(80, 80, nil),
			"port 80 of 192.0.2.18 has no binding|binding list --ipv4 192.0.2.18",
		},
		"a B4 with MAP's ports": {
			"lw4o6", Access, IP(b4, BR6).Tunnel(Up4.UDP(0xf010, 80, nil)), "psid_offset = 6, where the relay has 0",
		},
	} {
		r := NewRig(t, Example(t, c.example))
		why := ""
		r.Watch(0, relay.Filter{}, func(e *relay.Event) {
			why = strings.Join(new(explain.Explainer).Why(r.Table, e), " ")
		})
		r.Send(c.from, c.packet)
		for want := range strings.SplitSeq(c.want, "|") {
			if !strings.Contains(why, want) {
				t.Errorf("%s: %v: no %q in %q", name, r.Verdicts(), want, why)
			}
		}
	}
}

func whyOf(t *testing.T, domain string, packet []byte) (why string) {
	c, err := config.Parse("relay.toml", "[[domain]]\nname = \"d\"\n"+domain)
	if err != nil {
		t.Fatal(err)
	}
	r := NewRig(t, c.Table)
	r.Watch(0, relay.Filter{}, func(e *relay.Event) { why = strings.Join(new(explain.Explainer).Why(r.Table, e), " ") })
	r.Send(Access, packet)
	return why
}

func TestAKeyThatFitsByChanceIsLeftOut(t *testing.T) {
	const domain = `mode = "map-t"
		dmr = "3fff::/96"
		rule = [{ipv4_prefix = "192.0.2.16/28", ipv6_prefix = "2001:db8::/48", ea_length = 8, psid_offset = 4}]`
	why := whyOf(t, domain, IP("2001:db8::c000:210:0", "3fff::203.0.113.9").UDP(23611, 80, nil))
	if !strings.Contains(why, "psid_offset = 6") || strings.Contains(why, "ea_length") {
		t.Error(why)
	}
}

func TestTheHintNamesTheSendersOwnAFTR(t *testing.T) {
	const domain = `mode = "4rd-t"
		aftr_prefix = "3fff:1::/64"
		rule = [
			{ipv4_prefix = "192.0.2.0/24", ipv6_prefix = "2001:db8::/56", aftr_prefix = "3fff:2::/64"},
			{ipv4_prefix = "198.18.0.0/24", ipv6_prefix = "2001:db9::/56"},
		]`
	why := whyOf(t, domain, IP("2001:db8:0:12:200:5efe:c000:212", "3fff:1::200:5efe:cb00:7109").UDP(5000, 80, nil))
	if !strings.Contains(why, "aftr_prefix 3fff:2::/64") {
		t.Error(why)
	}
}
