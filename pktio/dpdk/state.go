//go:build cgo && linux

package dpdk

/*
#include "binding.h"
*/
import "C"

import (
	"net"
	"slices"
)

// States returns the state of each device.
func (r *Runtime) States() (all []DeviceState) {
	r.asking.Lock()
	defer r.asking.Unlock()
	for _, d := range r.devices {
		all = append(all, d.state())
	}
	return all
}

// Details returns more of each device.
func (r *Runtime) Details() (all []Details) {
	r.asking.Lock()
	defer r.asking.Unlock()
	for _, d := range r.devices {
		all = append(all, Details{Problem: d.problem(), Members: d.members(), Stats: d.stats()})
	}
	return all
}

func (n *nic) link() (up bool, mbps int) {
	if n.isTAP() {
		iface, err := n.kernelSide()
		return err != nil || iface.Flags&net.FlagUp != 0, 0 // out of sight, only its gateway can tell
	}
	if n.blindLink {
		return isRunning(n.kernelSide()), 0
	}
	var speed C.uint32_t
	up = C.sw_link(n.id, &speed) != 0
	if !up && n.missesResets {
		n.suspicion = &suspicion{}
	}
	return up, int(speed)
}

func (d *device) state() DeviceState {
	s := DeviceState{Driver: d.driver, MAC: d.mac}
	if !d.isInService() {
		return s
	}
	if !d.isBond() {
		s.Up, s.Mbps = d.link()
	}
	for _, m := range d.members() { // the driver calls a bond up that has agreed on nothing with its switch
		if m.Active {
			s.Up = true
			s.Mbps += m.Mbps
		}
	}
	for _, part := range d.partsInService() {
		var stats C.struct_rte_eth_stats
		if C.rte_eth_stats_get(part.id, &stats) == 0 {
			s.Missed += uint64(stats.imissed)
			s.NoBuffer += uint64(stats.rx_nombuf)
			s.RxErrors += uint64(stats.ierrors)
			s.TxErrors += uint64(stats.oerrors)
		}
	}
	for name, n := range d.stats() {
		if slices.Contains(missedStats, name) {
			s.Missed = max(s.Missed, n)
		}
	}
	return s
}

// stats returns the extended statistics, summed over a bond's members.
func (d *device) stats() map[string]uint64 {
	all := map[string]uint64{}
	for _, part := range d.partsInService() {
		n := max(C.rte_eth_xstats_get_names(part.id, nil, 0), 1)
		names := make([]C.struct_rte_eth_xstat_name, n)
		values := make([]C.struct_rte_eth_xstat, n)
		if C.rte_eth_xstats_get_names(part.id, &names[0], C.uint(n)) != n ||
			C.rte_eth_xstats_get(part.id, &values[0], C.uint(n)) != n {
			continue
		}
		for _, v := range values {
			if v.value != 0 && v.id < C.uint64_t(n) {
				all[C.GoString(&names[v.id].name[0])] += uint64(v.value)
			}
		}
	}
	return all
}
