package rules_test

import (
	"net/netip"
	"strings"
	"testing"

	"softwired/rules"
)

var (
	prefix = netip.MustParsePrefix
	addr   = netip.MustParseAddr
)

func build(t *testing.T, mode rules.Mode, all ...rules.Rule) *rules.Table {
	t.Helper()
	table, err := rules.Build([]rules.Domain{{
		Name: "example", Mode: mode, Rules: all,
		DMR:        prefix("2001:db8:ffff::/64"),
		BRAddress:  addr("2001:db8:ffff::1"),
		AFTRPrefix: prefix("2001:db0:aaaa:aaaa::/64"),
	}})
	if err != nil {
		t.Fatal(err)
	}
	return table
}

// Appendix A of RFC 7597 and of RFC 7599. The latter's examples 4 and 5 have typos, and should read as the former's.
func TestMAPExamples(t *testing.T) {
	delegated := prefix("2001:db8:12:3400::/56")
	for name, c := range map[string]struct {
		rule        rules.Rule
		ce          string
		psid, runs  int
		first, last [2]int
	}{
		"examples 1 to 3: a shared address": {
			rules.Rule{
				IPv6Prefix: prefix("2001:db8::/40"), IPv4Prefix: prefix("192.0.2.0/24"), EALength: 16, PSIDOffset: 6,
			},
			"2001:db8:12:3400:0:c000:212:34", 0x34, 63, [2]int{1232, 1235}, [2]int{64720, 64723},
		},
		"example 4: no EA bits, no sharing": {
			rules.Rule{IPv6Prefix: delegated, IPv4Prefix: prefix("192.0.2.18/32"), PSIDOffset: 6},
			"2001:db8:12:3400:0:c000:212:0", 0, 1, [2]int{0, 65535}, [2]int{0, 65535},
		},
		"example 5: no EA bits, and a PSID given outright": {
			rules.Rule{
				IPv6Prefix: delegated, IPv4Prefix: prefix("192.0.2.18/32"), PSIDOffset: 6, PSID: 0x34, PSIDLength: 8,
			},
			"2001:db8:12:3400:0:c000:212:34", 0x34, 63, [2]int{1232, 1235}, [2]int{64720, 64723},
		},
	} {
		for _, mode := range []rules.Mode{rules.MAPE, rules.MAPT} {
			t.Run(string(mode)+" "+name, func(t *testing.T) {
				table := build(t, mode, c.rule)
				found, err := table.Delegation(delegated)
				if err != nil {
					t.Fatal(err)
				}
				s := found[0]
				ranges := found[0].Ports.Ranges()
				if s.InnerAddress != addr("192.0.2.18") || s.OuterAddress != addr(c.ce) || s.Ports.PSID != c.psid ||
					len(ranges) != c.runs || ranges[0] != c.first || ranges[len(ranges)-1] != c.last {
					t.Errorf("got %+v with %v", s, ranges)
				}
				if to := table.Find(rules.AddrFrom(addr("192.0.2.18")), 1232).To.IP(); to != addr(c.ce) {
					t.Errorf("port 1232 goes to %s", to)
				}
			})
		}
	}
}

// Section 6 of the 4rd draft. A pattern's y bits are not all zero, and its x bits are free.
func Test4rdExamples(t *testing.T) {
	rule := func(v4, v6 string) rules.Rule { return rules.Rule{IPv4Prefix: prefix(v4), IPv6Prefix: prefix(v6)} }
	a := []rules.Rule{rule("192.32.0.0/12", "2001:db0::/28")}
	b := []rules.Rule{
		rule("192.32.0.0/13", "2001:db0::/29"),
		rule("192.16.0.0/14", "2001:db8::/30"),
		rule("192.24.0.0/14", "2001:dbc::/30"),
	}
	var c []rules.Rule
	for _, r := range b {
		r.CEPrefixLength = 52
		r.Suffix = 0xf
		r.SuffixLength = 4
		c = append(c, r)
	}
	for name, e := range map[string]struct {
		rules                  []rules.Rule
		prefix, ipv4, portTail string
		ports                  int
	}{
		"A, a whole address":             {a, "2001:db1:1111::/48", "192.33.17.17", "", 65536},
		"A, shared":                      {a, "2001:db2:2222:2000::/52", "192.34.34.34", "0100", 3840},
		"A, a /56 (erratum: not 960)":    {a, "2001:db2:2222:2100::/56", "192.34.34.34", "10000100", 240},
		"B, first":                       {b, "2001:db0:1111:1000::/52", "192.32.17.17", "1000", 3840},
		"B, second":                      {b, "2001:db8:1111::/48", "192.16.17.17", "", 65536},
		"B, third (erratum: not 0100)":   {b, "2001:dbc:1111:1000::/52", "192.24.17.17", "1000", 3840},
		"C, first":                       {c, "2001:db0:1111:1f00::/56", "192.32.17.17", "1000", 3840},
		"C, second":                      {c, "2001:db8:2222:2f00::/56", "192.16.34.34", "0100", 3840},
		"C, third (erratum: not .70.70)": {c, "2001:dbc:4444:4f00::/56", "192.24.68.68", "0010", 3840},
	} {
		t.Run(name, func(t *testing.T) {
			table := build(t, rules.FourRDT, e.rules...)
			found, err := table.Delegation(prefix(e.prefix))
			if err != nil || found[0].InnerAddress != addr(e.ipv4) || found[0].Ports.Count() != e.ports {
				t.Fatalf("got %+v, %v", found, err)
			}
			tail := 0
			for _, bit := range e.portTail {
				tail = tail<<1 | int(bit-'0')
			}
			for port := 4096; port < 1<<16; port++ {
				want := port>>1&(1<<len(e.portTail)-1) == tail
				if reaches := prefix(e.prefix).Contains(table.Find(rules.AddrFrom(addr(e.ipv4)),
					port).To.IP()); reaches != want {
					t.Fatalf("port %016b reaches the CE: %v", port, reaches)
				}
			}
		})
	}
}

// RFC 6052, 2.4.
func TestEmbeddingExamples(t *testing.T) {
	for dmr, want := range map[string]string{
		"2001:db8::/32": "2001:db8:c000:221::", "2001:db8:100::/40": "2001:db8:1c0:2:21::",
		"2001:db8:122::/48": "2001:db8:122:c000:2:2100::", "2001:db8:122:300::/56": "2001:db8:122:3c0:0:221::",
		"2001:db8:122:344::/64": "2001:db8:122:344:c0:2:2100:0", "2001:db8:122:344::/96": "2001:db8:122:344::c000:221",
	} {
		table, err := rules.Build([]rules.Domain{{Name: "s", Mode: rules.SIIT, DMR: prefix(dmr)}})
		if err != nil {
			t.Fatal(err)
		}
		ip := rules.AddrFrom(addr("192.0.2.33"))
		e := &table.Paths()[1].DMR
		if e.Embed(uint32(ip.Lo)).IP() != addr(want) || table.Find(ip, 0).To.IP() != addr(want) ||
			uint64(e.Extract(rules.AddrFrom(addr(want)))) != ip.Lo {
			t.Errorf("%s: 192.0.2.33 is %s, want %s", dmr, e.Embed(uint32(ip.Lo)).IP(), want)
		}
	}
}

func TestHolderSaysWhyNobodyHasAPort(t *testing.T) {
	table, err := rules.Build([]rules.Domain{
		{Name: "map", Mode: rules.MAPT, DMR: prefix("2001:db8:ffff::/64"), Rules: []rules.Rule{
			{IPv6Prefix: prefix("2001:db8::/40"), IPv4Prefix: prefix("192.0.2.0/24"), EALength: 16, PSIDOffset: 6},
		}},
		{
			Name:      "lw",
			Mode:      rules.LW4o6,
			BRAddress: addr("2001:db8:fffe::1"),
			IPv4Pools: []netip.Prefix{prefix("198.18.0.0/24")},
		},
	}, addr("192.0.2.1"))
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		ip   string
		port int
		want string
	}{
		{"203.0.113.1", 2000, "no rule"},
		{"192.0.2.18", 80, "excluded"},
		{"192.0.2.18", rules.NoPort, "add the port"},
		{"192.0.2.1", 2000, "the relay's own"},
		{"198.18.0.7", 2000, "no binding"},
	} {
		if _, err := table.Holder(addr(c.ip), c.port); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s port %d: %v, want %q", c.ip, c.port, err, c.want)
		}
	}
}
