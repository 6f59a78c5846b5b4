package trace_test

import (
	"net/netip"
	"strings"
	"testing"

	. "softwired/internal/testkit/rig"
	"softwired/pktio"
	"softwired/relay"
)

func TestWatchPicksFrames(t *testing.T) {
	prefix := netip.MustParsePrefix
	for want, filter := range map[string]relay.Filter{
		"down up spoofed other": {},
		"down up spoofed":       {Prefix: prefix("192.0.2.18/32")},
		"down up":               {Prefix: prefix("2001:db8:12:3400::/56"), Port: 1232},
		"spoofed":               {Verdict: "dropped"},
		"other":                 {Verdict: "forwarded", Port: 5000},
		"":                      {Verdict: "no_rule"},
	} {
		r := NewRig(t, Example(t, "map-t"))
		var name string
		var seen []string
		r.Watch(0, filter, func(e *relay.Event) {
			seen = append(seen, name)
			if e.Domain != "residential" || e.Rule != 1 || e.Dropped == (len(e.Sent.Extras) == 1) {
				t.Errorf("%s: %+v", name, e)
			}
		})
		send := func(as string, from pktio.Port, packet []byte) {
			name = as
			r.Send(from, packet)
		}
		send("down", Internet, Down4.UDP(80, 1232, nil))
		send("up", Access, Up6.UDP(1232, 80, nil))
		send("spoofed", Access, Up6.UDP(1236, 80, nil))
		send("other", Internet, IP(Host4, "192.0.2.7").UDP(80, 5000, nil))
		if got := strings.Join(seen, " "); got != want {
			t.Errorf("%+v picked %q, want %q", filter, got, want)
		}
	}
}
