//go:build linux

package conform

import (
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"softwired/bench/internal/load"
	"softwired/bench/internal/timing"
	"softwired/internal/config"
	"softwired/internal/tools/craft"
	"softwired/internal/tools/traffic"
	"softwired/pktio"
	"softwired/relay"
)

// A fault is what a bad relay makes of a packet, given what a good one makes of it.
type fault func(in load.Arrival, out []load.Arrival) []load.Arrival

// cables lead to an engine.
type cables struct {
	relay    *traffic.Probe
	fault    fault
	arrivals chan load.Arrival
}

func (c *cables) Arrivals() <-chan load.Arrival { return c.arrivals }

func (c *cables) Send(side pktio.Port, packets ...[]byte) {
	for _, packet := range packets {
		var out []load.Arrival
		link := craft.Link{Dst: timing.Links[side-1].MAC, Src: timing.Links[side-1].GatewayMAC}
		for to, frame := range c.relay.Send(side, link.Frame(packet)) {
			_, _, sent := craft.Unframe(slices.Clone(frame))
			out = append(out, load.Arrival{Side: to, Packet: sent})
		}
		if c.fault != nil {
			out = c.fault(load.Arrival{Side: side, Packet: packet}, out)
		}
		for _, a := range out {
			c.arrivals <- a
		}
	}
}

// verdicts returns the results of an example config, by their verdicts.
func verdicts(t *testing.T, path string, f fault) map[Verdict][]string {
	c, err := config.Load(path)
	if err != nil {
		t.Fatal(err)
	}
	r := traffic.NewProbe(relay.NewSetup(c.Table, timing.Links, nil))
	for _, link := range timing.Links {
		c.First(link.Carries).MTU = link.MTU
	}
	all := map[Verdict][]string{}
	for _, result := range Run(t.Context(), &cables{r, f, make(chan load.Arrival, 64)}, c, 100*time.Millisecond) {
		all[result.Verdict] = append(all[result.Verdict], result.Check+": "+result.Detail)
	}
	return all
}

const examples = "../../../deploy/examples/"

func TestOurRelayPassesInEveryMode(t *testing.T) {
	paths, _ := filepath.Glob(examples + "*.toml")
	for _, path := range paths {
		if got := verdicts(t, path, nil); len(got[Fail]) > 0 || len(got[Pass]) < 9 {
			t.Errorf("%s: %d passed, and these failed: %q", path, len(got[Pass]), got[Fail])
		}
	}
	if got := verdicts(t, examples+"map-e.toml", nil); len(got[Pass]) != len(checks) {
		t.Errorf("%q were not tested", got[NotTested])
	}
}

func TestARelayThatDropsEverythingPassesNothing(t *testing.T) {
	t.Parallel()
	got := verdicts(t, examples+"map-e.toml", func(load.Arrival, []load.Arrival) []load.Arrival { return nil })
	if len(got[Pass]) > 0 || len(got[NotTested]) != 3 {
		t.Errorf("%q passed, and %q were not tested", got[Pass], got[NotTested])
	}
}

func TestEachFaultFailsItsOwnChecks(t *testing.T) {
	read := func(a load.Arrival) craft.Packet {
		p, _ := craft.Read(a.Packet)
		return p
	}
	tunnel := craft.Between("2001:db8:ffff::1", "2001:db8::1")
	for name, c := range map[string]struct {
		fault fault
		fails []string
	}{
		"it trusts its subscribers": {func(in load.Arrival, out []load.Arrival) []load.Arrival {
			if in.Side == pktio.Access && len(out) == 0 {
				return []load.Arrival{{Side: pktio.Internet, Packet: read(in).Payload}}
			}
			return out
		}, []string{"from a port outside", "from another's address"}},
		"it sends no errors": {func(in load.Arrival, out []load.Arrival) []load.Arrival {
			return slices.DeleteFunc(out, func(a load.Arrival) bool {
				return a.Side == in.Side && in.Side == pktio.Internet
			})
		}, []string{"TTL runs out", "answered with the MTU"}},
		"it drops fragments from the internet": {func(in load.Arrival, out []load.Arrival) []load.Arrival {
			if p := read(in); p.IsFragment() {
				return nil
			}
			return out
		}, []string{"Fragments from the internet", "first comes last"}},
		"it gives the low ports to somebody": {func(in load.Arrival, out []load.Arrival) []load.Arrival {
			if p := read(in); in.Side == pktio.Internet && len(out) == 0 && !p.IsFragment() {
				return []load.Arrival{{Side: pktio.Access, Packet: tunnel.Tunnel(in.Packet)}}
			}
			return out
		}, []string{"nobody holds"}},
		"it has no hairpins": {func(in load.Arrival, out []load.Arrival) []load.Arrival {
			return slices.DeleteFunc(out, func(a load.Arrival) bool {
				return a.Side == in.Side && in.Side == pktio.Access
			})
		}, []string{"reaches another"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			failed := verdicts(t, examples+"map-e.toml", c.fault)[Fail]
			if !slices.EqualFunc(failed, c.fails, strings.Contains) {
				t.Errorf("these failed: %q", failed)
			}
		})
	}
}
