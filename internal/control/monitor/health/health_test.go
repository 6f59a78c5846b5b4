package health

import (
	"net/netip"
	"strings"
	"testing"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/pktio"
	"softwired/relay"
)

func TestAFaultIsAProblemOnlyIfASideIsCutOff(t *testing.T) {
	link := func(name string, carries pktio.Port) config.Link {
		return config.Link{
			Name: name,
			Bond: "lacp",
			Link: relay.Link{Carries: carries, IPv4Gateways: []netip.Addr{netip.MustParseAddr("fe80::1")}},
		}
	}
	port := func(up, alive bool, members ...api.Member) api.Port {
		return api.Port{Up: up, Gateways: []api.Gateway{{Address: "fe80::1", Alive: alive}}, Members: members}
	}
	links := []config.Link{link("a", pktio.Internet), link("b", pktio.Internet|pktio.Access)}
	good := port(true, true)
	for name, c := range map[string]struct {
		a, b               api.Port
		problems, warnings string
	}{
		"all is well":            {good, good, "", ""},
		"a spare link is down":   {port(false, true), good, "", `link "a" is down`},
		"the only one is silent": {good, port(true, false), `link "b"'s gateway fe80::1 does not answer`, ""},
		"a member is down":       {good, port(true, true, api.Member{Name: "x"}), "", `link "b"'s member x is down`},
		"a member has no LACP": {
			port(true, true, api.Member{Name: "x", Up: true}),
			good,
			"",
			`link "a"'s member x has not agreed on LACP with the switch`,
		},
	} {
		problems, warnings := Links(links, []api.Port{c.a, c.b})
		if strings.Join(problems, ";") != c.problems || strings.Join(warnings, ";") != c.warnings {
			t.Errorf("%s: %q and %q", name, problems, warnings)
		}
	}
}

func TestOneWorkerThatTakesNearlyAll(t *testing.T) {
	before := api.Status{Workers: make([]api.Worker, 2)}
	for shares, want := range map[[2]uint64]int{{50000, 50000}: 0, {1000, 99000}: 1, {0, 900}: 0} {
		after := api.Status{
			UptimeSeconds: 1,
			Received:      shares[0] + shares[1],
			Workers:       []api.Worker{{Received: shares[0]}, {Received: shares[1]}},
		}
		if got := Traffic(&before, &after); len(got) != want {
			t.Errorf("%v: %q", shares, got)
		}
	}
}

func TestOnlyAnswersThroughAnotherRelayExcuseOneWayTraffic(t *testing.T) {
	subscriber := []netip.Addr{netip.MustParseAddr("192.0.2.18")}
	for name, c := range map[string]struct {
		down       uint64 // all in the first second
		heardUntil float64
		warns      bool
	}{
		"no answers":                   {0, 0, true},
		"answers through another":      {0, 1, false},
		"answers through it, and none": {50, 2, true},
		"answers that move to another": {50, 9, false},
	} {
		var w Wiring
		var warnings []string
		for second := 1.0; second < 10; second++ {
			s := api.Status{UptimeSeconds: second, Rules: []api.Rule{{
				Prefix: netip.MustParsePrefix("192.0.2.0/24"),
				Down:   api.Traffic{Packets: c.down}, Up: api.Traffic{Packets: 1000 * uint64(second)},
			}}}
			heard := subscriber
			if second > c.heardUntil {
				heard = nil
			}
			warnings = append(warnings, w.OneWay(&s, heard)...)
		}
		if len(warnings) > 0 != c.warns {
			t.Errorf("%s: %q", name, warnings)
		}
	}
}
