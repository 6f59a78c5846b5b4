// Package flowspec writes BIRD's FlowSpec routes (RFC 8955) for subscribers who are flooded, and keeps BIRD's
// copy of them up to date.
package flowspec

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"softwired/internal/api"
)

const (
	// SafeRanges is how many ranges of ports every router takes in one route. FRR 8.4 resets its session at three.
	SafeRanges = 2
	// MostRanges keeps a route within one message of BGP, at six bytes a range.
	MostRanges = 512
	// trafficRate is the first half of the community traffic-rate-bytes (RFC 8955, 7.1).
	trafficRate uint32 = 0x80060000
)

// Options say which floods get a route.
type Options struct {
	IPv6   bool // those of 6rd and SAM, in place of the others
	Most   int
	Ranges int // of ports, in one route
}

func (o Options) takes(f *api.Flood) bool {
	return f.Direction == api.Down && f.Address.Addr().Is6() == o.IPv6
}

// Routes returns the lines of a static protocol, for the first floods whose routes all fit.
func Routes(floods []api.Flood, o Options) string {
	var text strings.Builder
	count, leftOut := 0, 0
	for i := range floods {
		f := &floods[i]
		parts := slices.Collect(slices.Chunk(f.Ports, o.Ranges))
		if len(parts) == 0 {
			parts = append(parts, nil)
		}
		switch {
		case !o.takes(f):
		case count+len(parts) > o.Most:
			leftOut++
		default:
			fmt.Fprintf(&text, "# %s\n", f.Subscriber)
			for _, ports := range parts {
				fmt.Fprintln(&text, route(f, ports))
			}
			count += len(parts)
		}
	}
	if leftOut > 0 {
		fmt.Fprintf(&text, "# %d more are flooded; --most allows more routes\n", leftOut)
	}
	return text.String()
}

func route(f *api.Flood, ports [][2]int) string {
	match := "flow4 { dst " + f.Address.String() + ";"
	if f.Address.Addr().Is6() {
		match = "flow6 { dst " + f.Address.String() + ";"
	}
	var ranges []string
	for _, r := range ports {
		if r[0] == r[1] {
			ranges = append(ranges, fmt.Sprint(r[0]))
		} else {
			ranges = append(ranges, fmt.Sprintf("%d..%d", r[0], r[1]))
		}
	}
	if len(ranges) > 0 {
		match += " dport " + strings.Join(ranges, ", ") + ";"
	}
	bytesPerSecond := math.Float32bits(float32(f.BitsPerSecond) / 8)
	return fmt.Sprintf("route %s } { bgp_ext_community.add((generic, %#x, %#x)); };",
		match, trafficRate, bytesPerSecond)
}
