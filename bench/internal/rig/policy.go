//go:build linux

package rig

import (
	"cmp"
	"fmt"
	"net"
	"os"
	"strings"

	"softwired/internal/testkit/traffic"
)

const generousLimit = "[[filter]]\nname = \"all\"\naction = \"limit\"\npackets_per_second = 100_000_000\n"

// measurePolicy compares the top rate with and without a feature, which one relay turns on and off by reloading.
func (r *rig) measurePolicy(w *workload, out *report) error {
	plain, errRead := os.ReadFile(w.config.Path)
	collector, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err = cmp.Or(errRead, err); err != nil {
		return err
	}
	defer collector.Close()
	f, err := r.relay(w, w.frames)
	if err != nil {
		return err
	}
	defer f.kill()
	rate := func(config string) float64 {
		err = cmp.Or(err, os.WriteFile(w.config.Path, []byte(config), 0o644), f.reload(), r.ctx.Err())
		f.saturate(r.span / 3) // until the relay has begun to sample, or ceased to
		return f.saturate(r.span / 4).mpps()
	}
	for _, feature := range []struct{ name, config string }{
		{"100 filters", string(plain) + traffic.Filters(100)},
		{"a limit filter that matches all", string(plain) + generousLimit},
		{"sFlow, 1 in 4,096", fmt.Sprintf("%s[sflow]\ncollector = %q\n", plain, collector.LocalAddr())},
		{
			"dscp and flow_label",
			strings.ReplaceAll(string(plain), "[[domain]]", "[[domain]]\ndscp = 10\nflow_label = true"),
		},
	} {
		var rates pair
		for range 3 * r.rounds {
			rates.add(rate(feature.config), rate(string(plain)))
		}
		out.add("Top rate with a feature on, in Mpps", []string{"workload", "feature", "with it", "without", "ratio"},
			append([]string{w.name, feature.name}, rates.cells()...)...)
	}
	return err
}
