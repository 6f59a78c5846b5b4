package config

import (
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"softwired/internal/config/model"
)

const good = `[port.internet]
device = "net_tap0"
ipv4 = "198.51.100.1/24"
ipv4_gateway = "198.51.100.2"

[port.access]
device = "net_tap1"
ipv6 = "2001:db8:eeee:6::1/64"
gateway_mac = "02:00:00:00:06:02"

[[domain]]
name = "home"
mode = "map-t"
dmr = "2001:db8:ffff::/64"

[[domain.rule]]
ipv4_prefix = "192.0.2.0/24"
ipv6_prefix = "2001:db8::/40"
ea_length = 16

[[domain.rule]]
ipv4_prefix = "198.18.0.0/24"
ipv6_prefix = "2001:db8:100::/40"
ea_length = 12
`

const bound = `
[[domain]]
name = "lw"
mode = "lw4o6"
br_address = "2001:db8:fffe::1"

[[domain.binding]]
ipv4 = "203.0.113.7"
ipv6 = "2001:db8:aaaa::1"
psid = 1
psid_length = 1
`

func edit(t *testing.T, text, old, replacement string) string {
	if !strings.Contains(text, old) {
		t.Fatalf("the config has no %q", old)
	}
	return strings.Replace(text, old, replacement, 1)
}

func mustParse(t *testing.T, text string) *Config {
	c, err := Parse("relay.toml", text)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func TestErrorsNameThePlaceAndTheFix(t *testing.T) {
	for name, c := range map[string]struct{ old, replacement, want string }{
		"too many PSID bits": {
			"ea_length = 12",
			"ea_length = 24",
			`domain "home", rule 2 (line 24): ea_length 24 leaves 16 PSID bits, but psid_offset 6 allows at most 10`,
		},
		"a misspelt key": {
			"ea_length = 12", "ea_lenght = 12", `rule 2 (line 24): unknown key "ea_lenght"; did you mean "ea_length"?`,
		},
		"another mode's key": {
			"dmr =", "br_address =", "(line 14): br_address is not a key of mode map-t, but of map-e",
		},
		"host bits": {
			"192.0.2.0/24", "192.0.2.1/24", "(line 17): ipv4_prefix 192.0.2.1/24 has host bits set; write 192.0.2.0/24",
		},
		"leading zeros":       {"192.0.2.0/24", "192.000.002.000/24", "no leading zeros"},
		"one prefix twice":    {"198.18.0.0/24", "192.0.2.0/24", `is also in domain "home", rule 1`},
		"a missing key":       {"ea_length = 16", "", "rule 1 (line 16): ea_length is missing"},
		"a number in quotes":  {"ea_length = 16", `ea_length = "16"`, "write a whole number, without quotes"},
		"no such mode":        {"map-t", "mapt", `there is no mode "mapt"; use one of map-t,`},
		"a DMR of odd length": {"ffff::/64", "ffff::/60", "use /32, /40, /48, /56, /64 or /96"},
		"bad syntax":          {`"home"`, "home", "line 12"},
		"single brackets":     {"[[domain]]\nname = \"lw\"", "[domain]\nname = \"lw\"", "line 26"},
		"a gateway off link": {
			"198.51.100.2", "198.51.101.2", "[port.internet] (line 4): ipv4_gateway 198.51.101.2 is not on the link",
		},
		"one device, no VLANs": {"net_tap1", "net_tap0", "give them different vlan values"},
		"a domain's MTU":       {`mode = "map-t"`, "mode = \"map-t\"\nmtu = 9000", "more than the access port's 1500"},
		"one name twice":       {`"lw"`, `"home"`, "domain 1 has that name too"},
		"a PSID out of range": {
			"psid = 1", "psid = 2", `domain "lw", binding 1 (line 34): psid 2 does not fit psid_length 1`,
		},
		"overlapping bindings": {
			"psid_length = 1\n",
			"psid_length = 1\n[[domain.binding]]\nipv4 = \"203.0.113.7\"\nipv6 = \"2001:db8:aaaa::2\"\npsid = 3\n" +
				"psid_length = 2",
			`overlaps psid 1/1 in domain "lw", binding 1`,
		},
		"no bindings file": {
			`mode = "lw4o6"`, "mode = \"lw4o6\"\nbindings_file = \"none.csv\"", "none.csv: no such file",
		},
		"a core twice": {
			"[port.internet]", "[dpdk]\nlcores = [1, 1]\n[port.internet]", "[dpdk] (line 2): lcores has 1 twice",
		},
		"the main route table": {
			"[port.internet]", "[management]\nroute_table = 255\n[port.internet]", "use a spare one",
		},
	} {
		t.Run(name, func(t *testing.T) {
			_, err := Parse("relay.toml", edit(t, good+bound, c.old, c.replacement))
			if err == nil || !strings.HasPrefix(err.Error(), "relay.toml: ") ||
				!strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), "\n") {
				t.Errorf("got  %v\nwant %s", err, c.want)
			}
		})
	}
}

func TestExamplesAreReadyToRun(t *testing.T) {
	paths, _ := filepath.Glob("../../deploy/examples/*.toml")
	if len(paths) < len(modes) {
		t.Fatalf("only %d examples", len(paths))
	}
	for _, path := range paths {
		if c, err := Load(path); err != nil || len(c.Missing()) > 0 {
			t.Errorf("%s: %v", path, err)
		}
	}
}

func TestTheManualNamesEveryKey(t *testing.T) {
	manual, err := os.ReadFile("../../docs/config.md")
	if err != nil {
		t.Fatal(err)
	}
	more, _ := os.ReadFile("../../docs/ce.md")
	manual = append(manual, more...)
	keys := everyKey(reflect.TypeFor[model.Config]())
	for _, key := range keys {
		if !strings.Contains(string(manual), "`"+key+"`") && !regexp.MustCompile(`[.\[]`+key+`[.\]]`).Match(manual) {
			t.Errorf("docs/config.md lacks %s", key)
		}
	}
}

func TestNestedRulesAreLegal(t *testing.T) {
	c := mustParse(t, edit(t, good, "198.18.0.0/24", "192.0.2.128/25"))
	for ip, rule := range map[string]int{"192.0.2.127": 1, "192.0.2.128": 2} {
		if s, err := c.Table.Holder(netip.MustParseAddr(ip), 2000); err != nil || s.Rule != rule {
			t.Errorf("%s: %+v, %v", ip, s, err)
		}
	}
}

func TestMissingIsWhatRunNeeds(t *testing.T) {
	faults := mustParse(t, edit(t, edit(t, good, `device = "net_tap0"`, ""), `gateway_mac = "02:00:00:00:06:02"`, "")).
		Missing()
	if len(faults) != 2 || !strings.Contains(faults[0].Error(), "[port.internet]: device") ||
		!strings.Contains(faults[1].Error(), "[port.access]: ipv6_gateway") {
		t.Errorf("got %v", faults)
	}
}

func TestChanges(t *testing.T) {
	before := mustParse(t, good+bound)
	for name, c := range map[string]struct{ old, replacement, changes, restart string }{
		"nothing":   {`"home"`, `'home'`, "", ""},
		"a rule":    {"ea_length = 12", "ea_length = 13", `domain "home": rules: 1 added, 1 removed`, ""},
		"a setting": {`mode = "map-t"`, "mode = \"map-t\"\ntcp_mss = 1400", `domain "home": changed tcp_mss`, ""},
		"a binding": {"aaaa::1", "aaaa::2", `domain "lw": bindings changed, from 1 to 1`, ""},
		"a name":    {`"lw"`, `"b4"`, `domain "b4": added, with 0 rules and 1 bindings|domain "lw": removed`, ""},
		"a gateway": {"198.51.100.2", "198.51.100.3", "[port.internet]: changed ipv4_gateway", ""},
		"a device":  {"net_tap1", "net_tap2", "", "[port.access] device"},
		"the cores": {"[port.internet]", "[dpdk]\nlcores = [3]\n[port.internet]", "", "[dpdk] lcores"},
	} {
		after := mustParse(t, edit(t, good+bound, c.old, c.replacement))
		err := before.NeedsRestart(after)
		got := strings.Join(before.Changes(after), "|")
		if got != c.changes || (err == nil) != (c.restart == "") ||
			err != nil && !strings.Contains(err.Error(), c.restart) {
			t.Errorf("%s: %q, %v", name, got, err)
		}
	}
}
