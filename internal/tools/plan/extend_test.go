package plan

import (
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"softwired/internal/config"
	"softwired/rules"
)

const running = `
[[domain]]
name = "home"
mode = "map-t"
dmr = "2001:db8:ffff::/64"
tcp_mss = 1400
rule = [{ipv4_prefix = "192.0.2.0/24", ipv6_prefix = "2001:db8::/44", ea_length = 12, psid_offset = 6}]

[[domain]]
name = "lw"
mode = "lw4o6"
br_address = "2001:db8:10::1"
psid_offset = 0
binding = [{ipv4 = "198.18.0.1", ipv6 = "3fff::1", psid = 1, psid_length = 4}, {ipv4 = "198.18.0.2", ipv6 = "3fff::2"}]
`

func tableOf(t *testing.T, text string) *rules.Table {
	c, err := config.Parse("relay.toml", text)
	if err != nil {
		t.Fatal(err, text)
	}
	return c.Table
}

func TestExtendRenumbersNobody(t *testing.T) {
	path := filepath.Join(t.TempDir(), "relay.toml")
	tables, _, _ := strings.Cut(running, "rule = ")
	text := strings.Replace(running, tables+
		`rule = [{ipv4_prefix = "192.0.2.0/24", ipv6_prefix = "2001:db8::/44", ea_length = 12, psid_offset = 6}]`,
		tables+"[[domain.rule]]\nipv4_prefix = '192.0.2.0/24'\nipv6_prefix = '2001:db8::/44'\nea_length = 12\n"+
			"psid_offset = 4", 1)
	for _, text := range []string{text, running} {
		_ = os.WriteFile(path, []byte(text), 0o600)
		more := []netip.Prefix{netip.MustParsePrefix("203.0.113.0/25"), netip.MustParsePrefix("100.64.0.0/23")}
		p, err := Extend(path, Request{IPv4: more}, func(string) bool { return false })
		if err != nil {
			t.Fatal(err)
		}
		after := tableOf(t, p.TOML()+text[strings.LastIndex(text, "[[domain]]"):])
		d := after.Domains()[0]
		// The br_address of the other domain is in the first /44 that is free.
		hit := rules.Compare(tableOf(t, text), after).Harms
		if len(hit) > 0 || d.TCPMSS != 1400 || d.Rules[2].PSIDOffset != d.Rules[0].PSIDOffset ||
			d.Rules[1].IPv6Prefix.String() != "2001:db8:20::/43" ||
			d.Rules[2].IPv6Prefix.String() != "2001:db8:18::/45" {
			t.Errorf("%v\n%s", hit, p.TOML())
		}
	}
	if _, err := Extend(path, Request{IPv4: []netip.Prefix{netip.MustParsePrefix("198.18.0.0/24")}}, func(string) bool {
		return false
	}); err == nil || !strings.Contains(err.Error(), "gives out already") {
		t.Error(err)
	}
}

func TestTheRelayInsideARule(t *testing.T) {
	got := RelayInsideRules(tableOf(t, strings.Replace(running, "2001:db8:10::1", "2001:db8:1:2300::1", 1)))
	if len(got) != 1 ||
		!strings.Contains(got[0], `br_address 2001:db8:1:2300::1 of domain "lw" lies in 2001:db8:1:2300::/56`) ||
		!strings.Contains(got[0], "192.0.2.18, PSID 3") || RelayInsideRules(tableOf(t, running)) != nil {
		t.Error(got)
	}
}
