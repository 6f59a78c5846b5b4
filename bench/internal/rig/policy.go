//go:build linux

package rig

import (
	"cmp"
	"fmt"
	"net"
	"os"
	"strings"

	"softwired/internal/tools/traffic"
)

const generousLimit = "[[filter]]\nname = \"all\"\naction = \"limit\"\npackets_per_second = 100_000_000\n"

// A feature is a config that has it on, made from one that has not.
type feature struct {
	name   string
	turnOn func(plain string) string
	drops  bool // so the frames that the relay takes are counted, and not those that it sends
}

func withTables(tables string) func(string) string {
	return func(plain string) string { return plain + tables }
}

func withKeys(keys, tables string) func(string) string {
	return func(plain string) string {
		return strings.ReplaceAll(plain, "[[domain]]", "[[domain]]\n"+keys) + tables
	}
}

func (r *rig) measurePolicy(w *workload, out *report) error {
	collector, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return err
	}
	defer collector.Close()
	sflow := fmt.Sprintf("[sflow]\ncollector = %q\n", collector.LocalAddr())
	return r.compareFeatures(w, out, []feature{
		{name: "100 filters", turnOn: withTables(traffic.Filters(100))},
		{name: "a limit filter that matches all", turnOn: withTables(generousLimit)},
		{name: "sFlow, 1 in 4,096", turnOn: withTables(sflow)},
		{name: "dscp and flow_label", turnOn: withKeys("dscp = 10\nflow_label = true", "")},
	})
}

func (r *rig) measureSubscribers(w *workload, out *report) error {
	const rate = `subscriber_rate = "1G"`
	err := r.compareFeatures(w, out, []feature{
		{name: "subscriber_rate", turnOn: withKeys(rate, "")},
		{name: "subscriber_rate and [port_usage]", turnOn: withKeys(rate, "[port_usage]\n")},
	})
	if err != nil {
		return err
	}
	// All the traffic goes to and from one subscriber, and nearly all is over its rate.
	flood := *w
	flood.frames = [2][][]byte{w.frames[0][:1], w.frames[1][:1]}
	return r.compareFeatures(&flood, out, []feature{
		{name: "a flood, dropped", turnOn: withKeys(`subscriber_rate = "10M"`, ""), drops: true},
	})
}

// compareFeatures compares how fast frames are taken with and without each feature, which one relay turns on and off
// by reloading.
func (r *rig) compareFeatures(w *workload, out *report, features []feature) error {
	plain, err := os.ReadFile(w.config.Path)
	if err != nil {
		return err
	}
	f, err := r.relay(w)
	if err != nil {
		return err
	}
	defer f.kill()
	rate := func(config string, drops bool) float64 {
		if err = cmp.Or(r.ctx.Err(), err); err == nil {
			err = os.WriteFile(w.config.Path, []byte(config), 0o644)
		}
		if err == nil {
			err = f.reload()
		}
		f.saturate(r.span / 3) // until the relay has begun to sample, or ceased to
		spell := f.saturate(r.span / 4)
		if drops {
			spell.Received = spell.Taken
		}
		return spell.Mpps()
	}
	for _, feature := range features {
		var rates pair
		for range 3 * r.rounds {
			rates.add(rate(feature.turnOn(string(plain)), feature.drops), rate(string(plain), false))
		}
		out.add("Top rate with a feature on, in Mpps", []string{"workload", "feature", "with it", "without", "ratio"},
			append([]string{w.name, feature.name}, rates.cells()...)...)
	}
	return err
}
