package config

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

const outlined = `[[filter]]
name = "ntp"
side = "internet"
protocol = "udp"
source_ports = [123, 124]
action = "drop"

[[domain]]
name = "home"
mode = "map-t"
dmr = "2001:db8:ffff::/64"
rule = [
{ipv4_prefix = "192.0.2.0/24", ipv6_prefix = "2001:db8::/40", ea_length = 16},
{ipv4_prefix = "198.18.0.0/24", ipv6_prefix = "2001:db8:100::/40", ea_length = 16},
]

[[domain]]
name = "lw"
mode = "lw4o6"
br_address = "2001:db8:fffe::1"
ipv4_pools = ["100.64.0.0/16", "100.65.0.0/16"]
binding = [{ipv4 = "100.64.0.1", ipv6 = "3fff::1"}, {ipv4 = "100.64.0.2", ipv6 = "3fff::2"}]
`

func outlineOf(t *testing.T, text string) Outline {
	t.Helper()
	c, err := Parse("relay.toml", text)
	if err != nil {
		t.Fatal(err)
	}
	return c.Outline()
}

func swapped(a, b string) string { return strings.NewReplacer(a, b, b, a).Replace(outlined) }

func TestAFingerprintIgnoresSpellingOrderAndLinks(t *testing.T) {
	tables := strings.SplitAfter(outlined, "\n\n")
	lines := strings.Split(outlined, "\n")
	for name, text := range map[string]string{
		"a link":            "[port.access]\nvlan = 7\n" + outlined,
		"a default":         swapped("ea_length = 16}", "ea_length = 16, psid_offset = 6}") + "hairpin = true\n",
		"a default limit":   "[limits]\n" + outlined,
		"letter case":       swapped("2001:db8:ffff::/64", "2001:DB8:FFFF:0::/64"),
		"a filter's name":   swapped(`"ntp"`, `"time"`),
		"a protocol":        swapped(`"udp"`, `["17"]`),
		"a range of ports":  swapped("[123, 124]", `["123-124"]`),
		"order of pools":    swapped("100.64.0.0/16", "100.65.0.0/16"),
		"order of domains":  tables[2] + tables[1] + tables[0],
		"order of rules":    swapped(lines[12], lines[13]),
		"order of bindings": swapped(`"100.64.0.1", ipv6 = "3fff::1"`, `"100.64.0.2", ipv6 = "3fff::2"`),
	} {
		want, got := outlineOf(t, outlined), outlineOf(t, text)
		if text == outlined || got.Fingerprint() != want.Fingerprint() {
			t.Errorf("%s: %q", name, want.Diff(got, 9))
		}
	}
}

func TestADifferenceIsShownByKey(t *testing.T) {
	for want, text := range map[string]string{
		"2001:db8::/40: psid_offset 6 -> 4":             strings.Replace(outlined, "16}", "16, psid_offset = 4}", 1),
		`filter 1: source_ports ["123-124"] -> ["123"]`: swapped("[123, 124]", "[123]"),
		`domain "lw": tcp_mss 0 -> 1200`:                outlined + "tcp_mss = 1200",
		`domain "lw", bindings: digest`:                 swapped("3fff::1", "3fff::2"),
		"[limits]: answers":                             "[limits]\nanswers = 7000\n" + outlined,
		`2001:db8:100::/40: removed`:                    swapped("198.18.0.0", "198.19.0.0"),
	} {
		before, after := outlineOf(t, outlined), outlineOf(t, text)
		isShown := strings.Contains(strings.Join(before.Diff(after, 9), "\n"), want)
		if !isShown || before.Fingerprint() == after.Fingerprint() {
			t.Errorf("got %q, want %q", before.Diff(after, 9), want)
		}
	}
}

func TestASharedConfigComesBackAsItWas(t *testing.T) {
	const own = "[cluster]\netcd = [\"127.0.0.1:2379\"]\nshared_config = true\n"
	const dhcp = "[domain.dhcp]\nserver = \"192.0.2.10\"\nrelay_address = \"192.0.2.11\"\n"
	shared, ignored, err := ParseShared("fleet.toml", "[dpdk]\nlcores = [1]\n"+outlined+dhcp)
	if err != nil || !slices.Equal(ignored, []string{"[dpdk]", "relay_address"}) {
		t.Fatal(ignored, err)
	}
	with := func(text string) (*Config, error) {
		local, err := Parse("relay.toml", text)
		if err != nil {
			return nil, err
		}
		decoded, err := DecodeShared(shared.JSON)
		if err != nil {
			return nil, err
		}
		return local.WithShared(decoded)
	}
	c, err := with(own + `dhcp_relay_address = "192.0.2.12"`)
	if err != nil || c.Outline().Fingerprint() != outlineOf(t, outlined+dhcp).Fingerprint() ||
		c.Domains[1].DHCP.RelayAddress.String() != "192.0.2.12" {
		t.Fatal(err)
	}
	_, errAddress := with(own)
	_, errTables := with(own + outlined)
	_, _, errFile := ParseShared("fleet.toml", outlined+`bindings_file = "b.csv"`)
	_, errKey := DecodeShared([]byte(`{"domain": [{"name": "x", "of_a_later_release": 1}]}`))
	for want, err := range map[string]error{
		"add dhcp_relay_address": errAddress, "(line 3)": errTables,
		"import --replace": errFile, "unknown field": errKey,
	} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestJSONGetsTheChecksOfTOMLAndAStoredConfigStillOpens(t *testing.T) {
	const text = `{"domain": [{"name": "lw", "mode": "lw4o6", "br_address": "3fff::1"}],
		"filter": [{"name": "f", "action": "drop", %s}]}`
	for keys, want := range map[string]string{
		`"source": []`: "source is empty", `"source": [""]`: "source is empty",
		`"protocol": ["nonsense"]`:   "no protocol",
		`"source": ["192.0.2.1/24"]`: "host bits", `"side": "both"}]} {"more": [{`: "more follows",
	} {
		if _, err := ParseSharedJSON("request", fmt.Appendf(nil, text, keys)); !strings.Contains(fmt.Sprint(err),
			want) {
			t.Errorf("%s: %v", keys, err)
		}
	}
	own, _ := Parse("relay.toml", "[cluster]\netcd = [\"http://127.0.0.1:1\"]\nshared_config = true\n")
	stored, err := DecodeShared(fmt.Appendf(nil, text, `"source": []`))
	if err == nil {
		_, err = own.WithShared(stored)
	}
	if err != nil {
		t.Error(err)
	}
}
