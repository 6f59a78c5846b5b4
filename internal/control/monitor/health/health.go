// Package health reads a relay's state as somebody on call would. A problem means that the relay should
// get no traffic. A warning means that it still forwards, and that something needs a look.
package health

import (
	"fmt"
	"net/netip"
	"slices"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/pktio"
)

// Links returns what is wrong with the links, each of which has its state in ports. A fault is a problem
// only if it leaves a side with no way out.
func Links(links []config.Link, ports []api.Port) (problems, warnings []string) {
	var cutOff pktio.Port
	for side := pktio.Internet; side <= pktio.Access; side++ {
		if !hasWayOut(links, ports, side) {
			cutOff |= side
		}
	}
	problems, warnings = []string{}, []string{}
	for i, l := range links {
		list := &warnings
		if l.Carries&cutOff != 0 {
			list = &problems
		}
		*list = append(*list, faults(&l, &ports[i])...)
		for _, m := range ports[i].Members {
			if m.Problem != "" {
				warnings = append(warnings, fmt.Sprintf("%s's member %s: %s", l.Title(), m.Name, m.Problem))
			} else if !m.Up {
				warnings = append(warnings, fmt.Sprintf("%s's member %s is down", l.Title(), m.Name))
			} else if !m.Active && l.Bond == pktio.LACP {
				warnings = append(warnings,
					fmt.Sprintf("%s's member %s has not agreed on LACP with the switch", l.Title(), m.Name))
			}
		}
	}
	return problems, warnings
}

func faults(l *config.Link, p *api.Port) (all []string) {
	switch {
	case p.Problem != "":
		all = append(all, l.Title()+": "+p.Problem)
	case !p.Up && l.IsPort:
		all = append(all, l.Title()+"'s link is down")
	case !p.Up:
		all = append(all, l.Title()+" is down")
	}
	for _, g := range p.Gateways {
		if !g.Alive {
			all = append(all, fmt.Sprintf("%s's gateway %s does not answer", l.Title(), g.Address))
		}
	}
	return all
}

// hasWayOut reports whether a side has a link that is up, and a live next hop for each family that it has any for.
func hasWayOut(links []config.Link, ports []api.Port, side pktio.Port) bool {
	var up bool
	var wanted, alive [2]bool
	for i, l := range links {
		if l.Carries&side == 0 {
			continue
		}
		answers := func(a netip.Addr) bool {
			return slices.ContainsFunc(ports[i].Gateways, func(g api.Gateway) bool {
				return g.Alive && g.Address == a.String()
			})
		}
		up = up || ports[i].Up
		for f, gateways := range [2][]netip.Addr{l.IPv4Gateways, l.IPv6Gateways} {
			wanted[f] = wanted[f] || len(gateways) > 0
			alive[f] = alive[f] || ports[i].Up && (l.GatewayMAC != [6]byte{} || slices.ContainsFunc(gateways, answers))
		}
	}
	return up && (alive[0] || !wanted[0]) && (alive[1] || !wanted[1])
}

// Traffic returns warnings about the traffic between two samples.
func Traffic(before, after *api.Status) (warnings []string) {
	const busy, nearlyAll = 1000, 0.9 // frames a second, under which a few flows can be all there is
	frames := float64(after.Received - before.Received)
	if len(after.Workers) < 2 || frames <= busy*(after.UptimeSeconds-before.UptimeSeconds) {
		return nil
	}
	for i, w := range after.Workers {
		if float64(w.Received-before.Workers[i].Received) > nearlyAll*frames {
			warnings = append(warnings,
				fmt.Sprintf("the worker on lcore %d takes nearly all frames, so the others add nothing; "+
					"the NIC may not spread this kind of traffic, or it is one flow", w.Lcore))
		}
	}
	return warnings
}

// FullPools returns a fault for each domain that the relay can give no new lease in.
func FullPools(usages []api.Pool) (faults api.Faults) {
	isFull := true // so far, of the domain in hand
	for i, u := range usages {
		isFull = isFull && u.Leases && u.InUse >= u.Size
		if i+1 < len(usages) && usages[i+1].Domain == u.Domain {
			continue
		}
		if isFull {
			faults = faults.With(api.FaultPoolFull, fmt.Sprintf(
				"the ipv4_pools of domain %q are full, so no new client gets a lease; add a prefix, and reload",
				u.Domain))
		}
		isFull = true
	}
	return faults
}
