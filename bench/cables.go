//go:build linux && cgo

package main

import (
	"context"
	"fmt"
	"io"
	"runtime"
	"slices"

	"softwired/bench/internal/load"
	"softwired/bench/internal/ports"
	"softwired/internal/config"
	"softwired/lcore"
	"softwired/pktio"
	"softwired/pktio/dpdk"
)

// splitCores returns the cores of the workers, and those of everything else.
func splitCores(lcores []int) (workers, others []int) {
	all := lcore.Cores()
	if len(lcores) == 0 {
		lcores = all[len(all)-1:]
	}
	others = slices.DeleteFunc(slices.Clone(all), func(core int) bool { return slices.Contains(lcores, core) })
	if len(others) == 0 {
		others = all
	}
	return lcores, others
}

// openPorts opens what the flags name, and returns the workers' cores too. It passes each fallback to notice.
func openPorts(ctx context.Context, o *options, c *config.Config, stderr io.Writer, notice func(string)) (
	p *ports.Ports, cores []int, err error,
) {
	cores, others := splitCores(o.lcores)
	if err := lcore.Confine(others); err != nil {
		return nil, nil, err
	}
	runtime.GOMAXPROCS(len(cores) + 2) // workers never yield

	if o.memif != "" {
		links := 2
		if slices.Equal(c.First(pktio.Internet).Devices, c.First(pktio.Access).Devices) && c.Links[0].Devices != nil {
			links = 1
		}
		p, err = ports.ServeMemif(ctx, o.memif, links, func() error {
			fmt.Fprintf(stderr, "waiting for the relay to connect at %s\n", o.memif)
			return nil
		})
		return p, cores, err
	}
	devices := []dpdk.Device{deviceFor(o.device, c, pktio.Internet, pktio.Access)}
	if o.device == "" {
		devices = []dpdk.Device{deviceFor(o.internet, c, pktio.Internet), deviceFor(o.access, c, pktio.Access)}
	}
	p, err = ports.OpenDPDK(ctx, dpdk.Options{
		Devices: devices, Workers: len(cores), ControlCores: others, EALArgs: o.ealArgs,
		Notice: notice, Debug: func(string) {},
	})
	return p, cores, err
}

// deviceFor returns a device that stands in for the routers of some sides.
func deviceFor(spec string, c *config.Config, sides ...pktio.Port) dpdk.Device {
	d := dpdk.Device{Spec: spec}
	for _, side := range sides {
		link := c.First(side)
		d.Ports |= side
		d.Links |= pktio.OnLink(load.LinkTo(side))
		d.MTU = max(d.MTU, link.MTU)
		if link.VLAN != 0 {
			d.VLANs = append(d.VLANs, link.VLAN)
		}
		if link.GatewayMAC != [6]byte{} {
			d.MACs = append(d.MACs, link.GatewayMAC)
		}
	}
	return d
}
