package model

import (
	"net/netip"
	"testing"
	"time"
)

func TestTOMLHasKeysBeforeTablesAndOnlyWhatWasGiven(t *testing.T) {
	c := Config{
		Management: Management{History: new(Duration(48 * time.Hour))},
		Ports:      Ports{Access: &Link{MAC: MAC{2, 5: 1}}},
		Filters:    []Filter{{Name: `a "b"`, SourcePorts: []PortRange{{80, 80}, {1900, 1901}}}},
		Domains: []Domain{{
			Rules:   []Rule{{IPv4Prefix: netip.MustParsePrefix("192.0.2.0/24"), EALength: new(0)}},
			Hairpin: new(false),
		}},
	}
	const want = `[management]
history = "2d"

[port]

[port.access]
mac = "02:00:00:00:00:01"

[[filter]]
name = "a \"b\""
source_ports = ["80", "1900-1901"]

[[domain]]
hairpin = false

[[domain.rule]]
ipv4_prefix = "192.0.2.0/24"
ea_length = 0
`
	if got := c.TOML(); got != want {
		t.Errorf("got\n%s", got)
	}
}

func TestATableThatIsAddedNamesItsKeysForARestart(t *testing.T) {
	with := Config{Cluster: &Cluster{Prefix: "/a"}, SFlow: &SFlow{SampleRate: new(1)}}
	if got := RestartKeys(&Config{}, &with); len(got) != 1 || got[0] != "[cluster] prefix" {
		t.Errorf("got %q", got)
	}
}
