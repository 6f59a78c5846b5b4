package flowspec

import (
	"context"
	"net/netip"
	"strings"
	"testing"
	"time"

	"softwired/internal/api"
)

func floodAt(address string, ports ...[2]int) api.Flood {
	p := netip.MustParsePrefix(address)
	return api.Flood{Subscriber: p, Address: p, Ports: ports, Direction: "down", BitsPerSecond: 8e6}
}

func TestRoutes(t *testing.T) {
	upward := floodAt("192.0.2.4/32")
	upward.Direction = "up"
	floods := []api.Flood{
		floodAt("192.0.2.1/32", [2]int{1232, 1235}, [2]int{2256, 2256},
			[2]int{3280, 3283}), floodAt("3fff::/56"), upward,
		floodAt("192.0.2.2/32", make([][2]int, 513)...), floodAt("192.0.2.8/30"), floodAt("192.0.2.3/32"),
	}
	// A million bytes a second is 0x49742400 in IEEE 754.
	const rate = " { bgp_ext_community.add((generic, 0x80060000, 0x49742400)); };\n"
	want := "# 192.0.2.1/32\nroute flow4 { dst 192.0.2.1/32; dport 1232..1235, 2256; }" + rate +
		"route flow4 { dst 192.0.2.1/32; dport 3280..3283; }" + rate +
		"# 192.0.2.8/30\nroute flow4 { dst 192.0.2.8/30; }" + rate +
		"# 2 more are flooded; --most allows more routes\n"
	if got := Routes(floods, Options{Most: 3, Ranges: SafeRanges}); got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
	if got := Routes(floods, Options{IPv6: true, Most: 2, Ranges: 1}); !strings.HasSuffix(got,
		"flow6 { dst 3fff::/56; }"+rate) {
		t.Error(got)
	}
}

func TestARouteStaysLongerEachTimeItsFloodIsBack(t *testing.T) {
	holds := Holds{First: 2 * time.Minute}
	now := time.Now()
	got := ""
	isStopped := false
	for range 16 {
		var seen []api.Flood
		if !isStopped {
			seen = []api.Flood{floodAt("192.0.2.1/32")}
		}
		isStopped = len(holds.Update(seen, now)) > 0
		got += map[bool]string{true: "R", false: "."}[isStopped]
		now = now.Add(time.Minute)
	}
	if got != "RRR.RRRRR.RRRRRR" {
		t.Error(got)
	}
}

func TestARouteEndsWithItsLimitOrItsHolder(t *testing.T) {
	floods := []api.Flood{floodAt("192.0.2.1/32"), floodAt("192.0.2.2/32"), floodAt("192.0.2.3/32"),
		floodAt("192.0.2.4/32")}
	a := Announcer{Rate: func(_ context.Context, query string) (api.Rate, error) {
		now, isHeld := map[string]api.Rate{
			"192.0.2.1": {Subscriber: floods[0].Subscriber, BitsPerSecond: 5},
			"192.0.2.2": {Subscriber: floods[1].Subscriber},
			"192.0.2.3": {Subscriber: floods[0].Subscriber, BitsPerSecond: 5},
		}[query]
		if !isHeld {
			return now, api.Errorf(api.NotFound, "nobody")
		}
		return now, nil
	}}
	holds := Holds{First: time.Hour}
	left := a.StillLimited(t.Context(), holds.Update(floods, time.Now()), holds.Forget)
	if len(left) != 1 || left[0].BitsPerSecond != 5 || len(holds.Update(nil, time.Now())) != 1 {
		t.Errorf("%+v", left)
	}
}
