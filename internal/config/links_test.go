package config

import (
	"fmt"
	"os"
	"strings"
	"testing"
)

func twoRouters(t *testing.T) string {
	text, err := os.ReadFile("../../deploy/examples/two-routers.toml")
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestLinksThatCannotWork(t *testing.T) {
	for name, c := range map[string]struct{ old, replacement, want string }{
		"no bond":            {`bond = "lacp"`, "", `link "router-a" (line 7): several devices need a bond`},
		"no such bond":       {`"lacp"`, `"rr"`, `use "lacp" or "active-backup"`},
		"a member twice":     {"0000:3b:00.1", "3b:00.0", "all different"},
		"a member elsewhere": {"0000:5e:00.0", "3b:00.1", `link "router-b": it shares a device with link "router-a"`},
		"no such side":       {`"access"]`, `"lan"]`, `carries has "lan"`},
		"one name twice":     {"router-b", "router-a", "has that name too"},
		"a gateway twice":    {`"198.51.100.0"`, `["198.51.100.0", "198.51.100.0"]`, "all different"},
		"a gateway off link": {
			`ipv4_gateway = "2001:db8:eeee:b::"`,
			`ipv4_gateway = "2001:db8:eeee:c::"`,
			"is not on the link 2001:db8:eeee:b::/127",
		},
		"IPv6 by way of IPv4": {
			`ipv6_gateway = "2001:db8:eeee:a::"`, `ipv6_gateway = "198.51.100.0"`, "write an IPv6 address",
		},
		"ARP with no subnet": {`host_interface = "sw-b"`, "proxy_arp = true", "ipv4 is missing"},
	} {
		config, err := Parse("relay.toml", edit(t, twoRouters(t), c.old, c.replacement))
		if err == nil {
			err = fmt.Errorf("%v", config.Missing())
		}
		if !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v", name, err)
		}
	}
	_, err := Parse("relay.toml", strings.ReplaceAll(twoRouters(t), `, "access"`, ""))
	if err == nil || !strings.Contains(err.Error(), "no link carries the access side") {
		t.Errorf("got %v", err)
	}
}

func TestAReloadCanChangeNextHopsButNotLinks(t *testing.T) {
	text := twoRouters(t)
	c := mustParse(t, text)
	hops := mustParse(t, edit(t, text, `"198.51.100.0"`, `["198.51.100.0", "fe80::1"]`))
	if got := fmt.Sprint(c.Changes(hops), c.NeedsRestart(hops)); got != `[link "router-a": changed `+
		`ipv4_gateway] <nil>` {
		t.Errorf("got %s", got)
	}
	for _, next := range []string{
		edit(t, text, "router-b", "c"), edit(t, text, `"lacp"`, `"active-backup"`), text + "[port.access]",
	} {
		if c.NeedsRestart(mustParse(t, next)) == nil {
			t.Errorf("a reload would take:\n%s", next)
		}
	}
}
