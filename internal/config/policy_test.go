package config

import (
	"strings"
	"testing"
)

func TestBadPolicy(t *testing.T) {
	const filter = "[[filter]]\nname = 'a'\naction = 'drop'\n"
	for tables, want := range map[string]string{
		filter + filter:                                      `another filter is named "a"`,
		"[[filter]]\nname = 'a'":                             "action is missing",
		"[[filter]]\nname = 'a'\naction = 'limit'":           "packets_per_second is missing",
		filter + "side = 'up'":                               "use one of both, internet, access",
		filter + "source = []":                               "could mean all or none",
		filter + "source = ['10.0.0.1/8']":                   "write 10.0.0.0/8",
		filter + "source = '::/0'\ndestination = '10.0.0.1'": "different families",
		filter + "protocol = 'icmp'\nsource_ports = [1]":     "has no ports",
		filter + "protocol = 256":                            `there is no protocol "256"`,
		filter + "destination_ports = ['9-1']":               "the lower first",
		filter + "destination_port = 1":                      `did you mean "destination_ports"`,
		"[limits]\nanswers = 100\nanswers_each = 101":        "use 10 to 100",
		"[limits]\nfragment_timeout = '2m'":                  "use 100ms to 1m0s",
		"[sflow]\ncollector = 'flows.example'":               "write an address",
	} {
		_, err := Parse("relay.toml", good+tables)
		if err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "line") {
			t.Errorf("%s: %v", tables, err)
		}
	}
}
