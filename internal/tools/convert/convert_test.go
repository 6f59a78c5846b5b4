package convert

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"softwired/internal/config"
	"softwired/internal/tools/lookup"
)

func sample(t testing.TB, name string) string {
	text, err := os.ReadFile(filepath.Join("testdata", name))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// load converts some text, and returns the config that was written and the notes.
func load(t *testing.T, format, text string) (c *config.Config, notes string) {
	t.Helper()
	r, err := Convert(format, "old", strings.NewReader(text))
	if err != nil {
		t.Fatal(err)
	}
	paths, err := r.Write(t.TempDir())
	if err == nil {
		c, err = config.Load(paths[len(paths)-1])
	}
	if err != nil {
		t.Fatal(err)
	}
	return c, fmt.Sprint(r.Notes)
}

func contains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(strings.Join(strings.Fields(text), " "), part) {
			t.Errorf("no %q in:\n%s", part, text)
		}
	}
}

const (
	vppDomainLine = "map add domain ip4-pfx 192.0.2.0/24 ip6-pfx 2001:db8::/40 ea-bits-len 16 psid-offset 6 "
	vppRules      = "map add domain ip4-pfx 192.0.2.18/32 ip6-pfx ::/0 ea-bits-len 0 psid-offset 6 psid-len 8 " +
		"ip6-src %s\nmap add rule index 0 psid 52 ip6-dst 2001:db8::7\n"
	rfcAddress = "2001:db8:12:3400:0:c000:212:34" // of RFC 7597, appendix A
)

// Each row says where the packets for 192.0.2.18, port 1232, go. VPP's own packets went there too.
func TestSubscribersStayWhereTheyWere(t *testing.T) {
	for name, c := range map[string]struct{ format, text, mode, want string }{
		"VPP's MAP-T": {"vpp", vppDomainLine + "psid-len 8 ip6-src 2001:db8:ffff::/64", "map-t", rfcAddress},
		"VPP's psid-len counts, and not its ea-bits-len": {
			"vpp", vppDomainLine + "psid-len 4 ip6-src 2001:db8:ffff::1", "map-e", "2001:db8:12:3000:0:c000:212:3",
		},
		"VPP's /96 changes the interface ID": {
			"vpp", vppDomainLine + "psid-len 8 ip6-src 2001:db8:ffff::/96", "map-t", "2001:db8:12:3400::c000:212",
		},
		"VPP's interface sets the mode": {
			"vpp", vppDomainLine + "psid-len 8 ip6-src 2001:db8:ffff::1/64\nmap interface eth0", "map-e", rfcAddress,
		},
		"VPP's rules in a tunnel": {"vpp", fmt.Sprintf(vppRules, "2001:db8:ffff::1"), "lw4o6", "2001:db8::7"},
		"VPP's rules in MAP-T":    {"vpp", fmt.Sprintf(vppRules, "2001:db8:ffff::/64"), "map-t", "2001:db8::7"},
		"VPP gives a deleted domain's index to the next": {
			"vpp", vppDomainLine + "ip6-src 2001:db8:ffff::1\nmap del domain index 0\n" +
				fmt.Sprintf(vppRules, "2001:db8:ffff::1"), "lw4o6", "2001:db8::7",
		},
		"VPP's show map domain": {"vpp", sample(t, "show.vpp"), "lw4o6", "2001:db8::7"},
		"Jool's JSON":           {"jool", sample(t, "siit.json"), "siit", "2001:db8:12::12"},
		"Jool's commands":       {"jool", sample(t, "mapt.jool"), "map-t", rfcAddress},
		"RFC 8676 in XML":       {"ietf", sample(t, "algorithm.xml"), "map-e", rfcAddress},
		"RFC 8676 in JSON":      {"ietf", sample(t, "binding.json"), "lw4o6", rfcAddress},
		"Snabb":                 {"snabb", sample(t, "lwaftr.conf"), "lw4o6", "2001:db8::7"},
	} {
		t.Run(name, func(t *testing.T) {
			loaded, notes := load(t, c.format, c.text)
			answers, err := lookup.Query(loaded.Table, "192.0.2.18:1232")
			if err != nil || answers[0].Mode != c.mode || answers[0].IPv6Address.String() != c.want || notes != "[]" {
				t.Errorf("%+v, %v, %s", answers, err, notes)
			}
		})
	}
}

func TestSnabbsSettingsAreCarriedOver(t *testing.T) {
	c, _ := load(t, "snabb", sample(t, "lwaftr.conf"))
	if faults := c.Missing(); len(faults) > 0 {
		t.Error(faults)
	}
	contains(t, c.Model.TOML(), `device = "0000:83:00.0"`, "mtu = 9500 vlan = 66", `ipv4_gateway = ["198.51.100.2"]`,
		"icmp_errors = 0", "hairpin = false", "tunnel_errors = false", `side = "internet" protocol = ["icmp"]`,
		`side = "access" protocol = ["tcp"] destination_ports = ["25"] action = "drop"`,
		`allowed_sources = ["2001:db8::/32"]`)
}

func TestPlainFilters(t *testing.T) {
	for text, want := range map[string]string{
		"ip":      "",
		"len < 0": "drop",
		"not udp port 123": `drop protocol = ["udp"] source_ports = ["123"] ` +
			`drop protocol = ["udp"] destination_ports = ["123"]`,
		"icmp or udp and src net 10.0.0.0/8": `accept source = ["10.0.0.0/8"] protocol = ["icmp"] ` +
			`accept source = ["10.0.0.0/8"] protocol = ["udp"] drop`,
		"ip && !(dst portrange 1-99 and dst port 25)": `drop destination_ports = ["25"]`,
		"tcp[13] == 2":    "refused",
		"dst port 025":    "refused",
		"tcp or not udp":  "refused",
		"src host a.test": "refused",
	} {
		s := &snabb{Result: &Result{noteAt: map[string]int{}, base: 10}}
		s.ipv4Filter(&node{value: text}, "")
		got := strings.Repeat("refused", len(s.Notes))
		for i, f := range s.config.Filters {
			s.config.Filters[i].Name = ""
			s.config.Filters[i].Action = ""
			got += " " + f.Action + " " + strings.Split(s.config.TOML(), "[[filter]]")[i+1]
		}
		if got = strings.Join(strings.Fields(got), " "); got != want {
			t.Errorf("%s: got %s", text, got)
		}
	}
}

func TestNothingIsDroppedInSilence(t *testing.T) {
	for _, c := range []struct{ format, file, old, with, want string }{
		{"snabb", "lwaftr.conf", "mtu 9500;", "flow-label 7;", "line 24: there is no fixed flow-label"},
		{"snabb", "lwaftr.conf", "mtu 9500;", "mtu 9999;", "line 24: an MTU of 9999"},
		{"snabb", "lwaftr.conf", "psid 1;", "psid 1; colour red;", `line 7: "colour" is unknown`},
		{"vpp", "show.vpp", "vpp# ", "map params security-check disable\n", "line 1: the security check"},
		{"vpp", "show.vpp", "vpp# ", "set interface state eth0 up\n", "line 1: \"set interface state"},
		{"jool", "siit.json", `"override-tos": false`, `"override-tos": true`, "line 7: override-tos is left out"},
		{"jool", "mapt.jool", "modprobe jool_mapt", "jool instance add --pool6 64:ff9b::/96", "line 2: a stateful"},
		{"ietf", "algorithm.xml", "<psid-len>8", "<psid-len>4", "psid-len 4 disagrees"},
		{"ietf", "binding.json", `"softwire-num-max"`, `"vendor:extra"`, `line 6: "extra" is unknown`},
	} {
		_, notes := load(t, c.format, strings.Replace(sample(t, c.file), c.old, c.with, 1))
		contains(t, notes, c.want)
	}
}

func TestAMistakeGetsItsLineAndTheFix(t *testing.T) {
	for _, c := range []struct{ format, file, old, with, want string }{
		{"snabb", "lwaftr.conf", "psid 1;", "psid 1", "line 7: psid has no end; put ;"},
		{"snabb", "lwaftr.conf", "binding-table {", "binding-table { psid-map { addr 192.0.2.18; }", "an older Snabb"},
		{"snabb", "lwaftr.conf", "softwire-config {", "aftr_ipv4_ip = 192.0.2.1,", "an older Snabb"},
		{"snabb", "lwaftr.conf", "psid 2;", "psid 1;", "line 12: "},
		{"snabb", "lwaftr.conf", "192.0.2.18", "192.0.2.318", `line 6: ipv4 is "192.0.2.318"; write an IPv4 address`},
		{"snabb", "lwaftr.conf", "instance {", "instance { {", "line 31: '{' stands where a key should"},
		{"vpp", "show.vpp", "psid-len 8", "psid-length 8", `line 2: "psid-length" is unknown here`},
		{"vpp", "show.vpp", "vpp# ", "map add rule index 7 psid 1 ip6-dst ::1\n", "line 1: no domain has the index 7"},
		{"jool", "siit.json", `false`, `nope`, "line 7: the JSON cannot be read"},
		{"jool", "siit.json", `/120`, `/126`, "line 10: ipv6_prefix 2001:db8:12::/126 has fewer addresses"},
		{"jool", "siit.json", `"eamt"`, `"pool4"`, "stateful NAT64"},
		{"ietf", "algorithm.xml", "</name>", "</nom>", "line 5: the XML cannot be read"},
		{"ietf", "lwaftr.conf", "", "", "it has nothing to convert"},
		{"jool", "siit.json", `"eamt"`, `"bib": [], "other"`, "stateful NAT64"},
		{"jool", "mapt.jool", "modprobe", "if modprobe", "line 2: a shell cannot read this"},
		{"jool", "mapt.jool", "192.0.2.0/24", "$POOL", `ipv4 prefix is "$POOL"`},
		{"jool", "mapt.jool", "192.0.2.0/24", "192.0.$((n + 2)).0/24", "the number in n is not known"},
		{"jool", "mapt.jool", "modprobe", "f() { f; }; f;", "loops or nests too much"},
		{"vpp", "show.vpp", "vpp# ", "map params fragment ignore-df of\n", `line 1: "of" is unknown here`},
		{"vpp", "show.vpp", "vpp# ", "vppctl -s a show\nvppctl -s b ", "line 2: this is for another VPP"},
		{"jool", "show.vpp", "", "", "it has nothing to convert"},
	} {
		_, err := Convert(c.format, "old", strings.NewReader(strings.Replace(sample(t, c.file), c.old, c.with, 1)))
		contains(t, fmt.Sprint(err), "old: ", c.want)
	}
}

func TestNoFileIsOverwritten(t *testing.T) {
	dir := t.TempDir()
	_ = os.WriteFile(filepath.Join(dir, ConfigName), []byte("mine"), 0o600)
	r, _ := Convert("snabb", "old", strings.NewReader(sample(t, "lwaftr.conf")))
	_, err := r.Write(dir)
	left, _ := os.ReadDir(dir)
	if text, _ := os.ReadFile(filepath.Join(dir, ConfigName)); err == nil || len(left) != 1 || string(text) != "mine" {
		t.Error(err, left)
	}
}

// FuzzConvert checks that whatever converts also loads.
func FuzzConvert(f *testing.F) {
	for i, names := range [][]string{
		{"algorithm.xml", "binding.json"}, {"siit.json", "mapt.jool"}, {"lwaftr.conf"}, {"show.vpp"},
	} {
		for _, name := range names {
			f.Add(uint8(i), sample(f, name))
		}
	}
	f.Add(uint8(3), vppDomainLine+"psid-len 8 ip6-src 2001:db8:ffff::/64 mtu 2000\nmap params tcp-mss 1400")
	f.Fuzz(func(t *testing.T, number uint8, text string) {
		format := Formats()[int(number)%len(readers)]
		if _, err := Convert(format, "old", strings.NewReader(text)); err == nil {
			load(t, format, text)
		}
	})
}
