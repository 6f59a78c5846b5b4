package diagnose

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"softwired/internal/api"
	"softwired/internal/testkit/rig"
	"softwired/internal/tools/lookup"
)

func TestTheVerdict(t *testing.T) {
	now := time.Now()
	busy := api.AtRelay{Packets: api.Packets{Up: 5, Down: 5}, Arrived: 5}
	refused := api.AtRelay{Packets: busy.Packets, Arrived: 80}
	drop := func(reason, direction string, ago time.Duration) []api.Drop {
		return []api.Drop{{Reason: reason, Direction: direction, Time: now.Add(-ago)}}
	}
	for name, c := range map[string]struct {
		seen    api.Sighting
		missing []string
		want    api.State
		advice  string
	}{
		"traffic both ways":        {api.Sighting{AtRelay: busy}, nil, api.Working, "both directions"},
		"nothing":                  {api.Sighting{}, nil, api.Silent, "No packet from this home reached any relay"},
		"nothing, but one is away": {api.Sighting{}, []string{"b is silent"}, api.Unsure, "b is silent"},
		"no answers": {
			api.Sighting{AtRelay: api.AtRelay{Packets: api.Packets{Up: 5}, Arrived: 5}}, nil, api.OneWay, "192.0.2.18",
		},
		"a wrong setting, with some packets right by chance": {
			api.Sighting{AtRelay: refused, Drops: drop("spoofed_source", api.Up, 0)}, nil, api.Misconfigured, "restart",
		},
		"a stray packet among many": {
			api.Sighting{AtRelay: busy, Drops: drop("spoofed_source", api.Up, 0)}, nil, api.Working, "some packets",
		},
		"a wrong setting, and nothing since": {
			api.Sighting{Drops: drop("spoofed_source", api.Up, time.Hour)}, nil, api.Misconfigured, "1 hour ago",
		},
		"a wrong setting that was mended": {
			api.Sighting{AtRelay: busy, Drops: drop("spoofed_source", api.Up, time.Hour)}, nil, api.Working, "hour",
		},
		"a VPN with no ports": {
			api.Sighting{AtRelay: busy, Drops: drop("no_port", api.Up, 0)}, nil, api.Working, "NAT traversal",
		},
		"a flood of its own": {
			api.Sighting{AtRelay: busy, Floods: []api.Flood{{Direction: api.Up}}}, nil, api.Flooded, "infected",
		},
	} {
		s, _, _ := Identify(lookup.Present{Table: rig.Example(t, "map-t")}, "192.0.2.18:1232")
		s.Seconds = 3
		s.Missing = c.missing
		Conclude(&s, []api.Sighting{c.seen}, now)
		if s.State != c.want || s.Advice[0] != s.Verdict || !strings.Contains(strings.Join(s.Advice, " "), c.advice) {
			t.Errorf("%s: %s, %q", name, s.State, s.Advice)
		}
	}
}

func TestWhoIsMeant(t *testing.T) {
	const home = "2001:db8:12:3400::/56"
	now := lookup.Present{Table: rig.Example(t, "map-t")}
	for query, want := range map[string]string{
		"192.0.2.18:1232": home, " 192.0.2.18 port 1232\n": home, "192[.]0[.]2[.]18:1232": home,
		"192.0.2.18.1232": home, "192.0.2.18#1232,": home, "http://192.0.2.18:1232/": home,
		"\u200b\"192.0.2.18\u00a01232\"": home, "192.0.2.18 (port 1232)": home, "192.0.2.18, Port: 1232": home,
		"[2001:db8:12:3400::1]": home, "2001:DB8:12:3400:: /56": home, "2001:db8:12:34ff::/64": home,
		"3fff::/56":  "3fff::/56",
		"192.0.2.18": "add the port", "192.0.2.18:99999": "cannot be read", "2001:db8::/48": "ask for a /56",
		"Ann": `no binding has the customer "Ann"`,
	} {
		_, w, err := Identify(now, query)
		if got := fmt.Sprint(w.Access, err); !strings.Contains(got, want) {
			t.Errorf("%q: got %s, want %s", query, got, want)
		}
	}
}
