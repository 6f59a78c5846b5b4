// Package flowspec writes BIRD's FlowSpec routes (RFC 8955) for subscribers who are flooded, and keeps BIRD's
// copy of them up to date.
package flowspec

import (
	"fmt"
	"math"
	"strings"

	"softwired/internal/api"
	"softwired/internal/control/monitor/flood"
)

const (
	// mostRanges keeps a route within one message of BGP, at six bytes a range.
	mostRanges = 512
	// trafficRate is the first half of the community traffic-rate-bytes (RFC 8955, 7.1).
	trafficRate uint32 = 0x80060000
)

// Options say which floods get a route.
type Options struct {
	IPv6 bool // those of 6rd and SAM, in place of the others
	Most int
}

func (o Options) takes(f *api.Flood) bool {
	return f.Direction == flood.Down && f.Address.Addr().Is6() == o.IPv6
}

// Routes returns the lines of a static protocol, for the first floods that can have a route.
func Routes(floods []api.Flood, o Options) string {
	var text strings.Builder
	count, leftOut := 0, 0
	for i := range floods {
		f := &floods[i]
		switch {
		case !o.takes(f):
		case len(f.Ports) > mostRanges:
			fmt.Fprintf(&text, "# %s has %d ranges of ports, and a route has room for %d\n",
				f.Subscriber, len(f.Ports), mostRanges)
		case count == o.Most:
			leftOut++
		default:
			fmt.Fprintf(&text, "# %s\n%s\n", f.Subscriber, route(f))
			count++
		}
	}
	if leftOut > 0 {
		fmt.Fprintf(&text, "# %d more are flooded; --most allows more routes\n", leftOut)
	}
	return text.String()
}

func route(f *api.Flood) string {
	match := "flow4 { dst " + f.Address.String() + ";"
	if f.Address.Addr().Is6() {
		match = "flow6 { dst " + f.Address.String() + ";"
	}
	var ranges []string
	for _, r := range f.Ports {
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
