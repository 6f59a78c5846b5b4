package ce

import (
	"encoding/hex"
	"net/netip"
	"strings"
	"testing"

	"softwired/internal/config"
	"softwired/internal/testkit/sample"
	"softwired/rules"
)

var delegated = netip.MustParsePrefix("2001:db8:12:3400::/56")

func unhex(text string) []byte {
	b, _ := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	return b
}

// These are laid out by the figures of RFC 7598.
const (
	dmr     = "005b 0009 40 20010db8ffff0000"
	br      = "005a 0010 20010db8ffff00000000000000000001"
	rule    = "0059 000d 01 10 18 c0000200 28 20010db800"
	ruleAt4 = "0059 0015 01 10 18 c0000200 28 20010db800 005d 0004 04 00 0000"
	bind    = "005c 0014 c0000212 38 20010db8001234 005d 0004 00 04 3000"
)

func derive(mode rules.Mode, container []byte) (*Softwire, error) {
	d, _, err := readContainer(rules.Domain{Name: "test", Mode: mode}, container, delegated)
	if err != nil {
		return nil, err
	}
	table, err := rules.Build([]rules.Domain{d})
	if err != nil {
		return nil, err
	}
	return Derive(&config.CE{}, table, delegated)
}

func TestContainers(t *testing.T) {
	for name, c := range map[string]struct {
		mode            rules.Mode
		container, want string
	}{
		"no port parameters mean offset 6": {
			rules.MAPT, dmr + rule, "192.0.2.18/32 with 252 ports (PSID 52), at 2001:db8:12:3400:0:c000:212:34",
		},
		"an offset": {rules.MAPE, br + ruleAt4, "with 240 ports"},
		"a binding": {
			rules.LW4o6, br + bind, "4096 ports (PSID 3), at 2001:db8:12:3400:0:c000:212:3",
		},
		"4rd": {rules.FourRDT, dmr + rule, "240 ports (PSID 52), at 2001:db8:12:3400:200:5efe:c000:212"},
		"a cascade": {
			rules.FourRDE,
			br + strings.Replace(rule, "01 10", "01 0c", 1),
			"3840 ports (PSID 3), at 2001:db8:12:3400:200:5efe::",
		},
		"cut short": {rules.MAPT, dmr + rule[:len(rule)-2], "cut short"},
		"no DMR":    {rules.MAPT, rule, "dmr is missing"},
		"another's rule": {
			rules.MAPT, dmr + strings.Replace(rule, "0db800", "0db8aa", 1), "no rule or binding covers",
		},
	} {
		var got string
		if s, err := derive(c.mode, unhex(c.container)); err != nil {
			got = err.Error()
		} else {
			got = s.String()
		}
		if !strings.Contains(got, c.want) {
			t.Errorf("%s: %s, want %s", name, got, c.want)
		}
	}
}

func FuzzOptions(f *testing.F) {
	for mode := range uint8(len(sample.Modes)) {
		f.Add(mode, unhex(dmr+br+ruleAt4+bind))
	}
	f.Fuzz(func(t *testing.T, mode uint8, container []byte) {
		if name, err := readName(container); err == nil && len(name) >= len(container) {
			t.Fatalf("the name %q", name)
		}
		s, err := derive(sample.Modes[int(mode)%len(sample.Modes)], container)
		if err == nil && len(s.Subscribers) > 0 &&
			(s.Subscribers[0].Ports.Count() == 0 || !s.Subscribers[0].Inner.IsValid()) {
			t.Fatal(s)
		}
	})
}
