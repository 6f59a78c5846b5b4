//go:build cgo && linux

package dpdk

/*
#include <stdlib.h>
#include "binding.h"
*/
import "C"

import (
	"fmt"
	"slices"
	"syscall"
	"unsafe"
)

func (d *device) start() error {
	d.runtime.FlushLog()
	if err := d.configure(); err != nil {
		return err
	}
	for queue := range d.runtime.Workers {
		code := C.sw_add_rx_queue(d.id, C.uint16_t(queue), d.rx, C.uint(d.node), d.pool)
		if code == 0 {
			code = C.rte_eth_tx_queue_setup(d.id, C.uint16_t(queue), d.tx, C.uint(d.node), nil)
		}
		if code != 0 {
			return d.fail(fmt.Sprintf("set up queue %d", queue), code, "name fewer lcores, or lower the mtu")
		}
	}
	if code := C.rte_eth_dev_start(d.id); code != 0 {
		return d.fail("start it", code, "check its arguments, and that its peer is there")
	}
	C.sw_devices[d.id].rx_step = d.rxStep()
	for _, part := range d.parts {
		C.sw_devices[part.id].rx_step = d.rxStep()
		d.spreadTunnels(part)
	}
	d.takeOwnMACs()
	if d.isBond() {
		d.startBond()
	}
	if d.isTAP() && d.understatesMTU() {
		return d.raiseTAPMTU()
	}
	return nil
}

func (d *device) rxStep() C.uint16_t {
	if slices.ContainsFunc(d.parts, func(n *nic) bool { return !n.refillsAll }) {
		return C.SW_RX_STEP
	}
	return C.SW_MAX_BURST
}

// spreadTunnels asks a NIC that has been started to spread what it does not by default, and says what it will not.
func (d *device) spreadTunnels(n *nic) {
	if d.runtime.Workers == 1 || n.spread == "" {
		return
	}
	if !n.needsRSSRules || !n.addRSSRules() {
		d.runtime.Notice(n.name + " " + n.spread)
	}
}

// addRSSRules reports whether the NIC took all of them. Those that it took stay in any case.
func (n *nic) addRSSRules() (all bool) {
	all = true
	for _, rule := range rssRules() {
		sample := C.CString(rule.sample)
		mask := C.CString(rule.mask)
		all = C.sw_hash_on(n.id, sample, mask) == 0 && all
		C.free(unsafe.Pointer(sample))
		C.free(unsafe.Pointer(mask))
	}
	return all
}

const standardMTU = 1500

// understatesMTU reports whether the device can carry the MTU, although its driver claims less.
func (d *device) understatesMTU() bool {
	const overhead = 18
	return d.copies && d.MTU+overhead > int(d.info.max_rx_pktlen)
}

func (d *device) configure() error {
	// The port's mtu bounds what the relay sends. It takes standard frames in any case.
	queues := d.runtime.Workers
	mtu := max(d.MTU, standardMTU)
	hashes := ^C.uint64_t(0)
	if d.understatesMTU() {
		mtu = standardMTU
	}
	for _, part := range d.parts {
		hashes &= part.info.flow_type_rss_offloads
	}
	if d.isBond() {
		hashes &^= C.RTE_ETH_RSS_LEVEL_MASK // bnxt reports a level, and the bond's driver refuses any
	}
	// A queue may free into one pool without looking, unless it also sends another node's mbufs or a bond's own.
	fastFree := !d.isBond() && len(d.runtime.pools) == 1
	try := func(rss C.uint64_t) C.int {
		return C.sw_configure(d.id, C.uint16_t(queues), C.uint32_t(mtu), rss,
			C.bool(d.startsWithVLANs), C.bool(fastFree))
	}
	code := C.int(-C.ENOTSUP)
	for _, withPorts := range []C.bool{false, true} {
		if rss := C.sw_rss_types(hashes, withPorts); queues > 1 && rss != 0 && code != 0 {
			code = try(rss)
			d.hashesAddresses = code == 0 && !bool(C.sw_hashes_ports(rss))
		}
	}
	if code != 0 {
		code = try(0)
		if queues > 1 {
			d.notice("has no RSS that can be used, so its peer picks the queue")
		}
	}
	if code != 0 {
		return d.fail(fmt.Sprintf("configure %d queues with mtu %d", queues, mtu), code,
			"name fewer lcores, or lower the mtu")
	}
	if d.iface != "" {
		return nil // it would lower the MTU of the kernel's interface
	}
	if code := C.rte_eth_dev_set_mtu(d.id, C.uint16_t(mtu)); code != 0 && code != -C.ENOTSUP {
		d.notice("keeps its own MTU: %v", syscall.Errno(-code))
	}
	return nil
}

func etherAddr(mac *[6]byte) *C.struct_rte_ether_addr {
	return (*C.struct_rte_ether_addr)(unsafe.Pointer(mac))
}

// takeOwnMACs has the device pass up frames for the links' MACs, and all multicast.
func (d *device) takeOwnMACs() {
	var own [6]byte
	C.rte_eth_macaddr_get(d.id, etherAddr(&own))
	if d.isTAP() {
		own[5]++ // the kernel's end has the device's MAC, and the relay is the station opposite
	}
	// A virtual function may come back from a reset with another MAC, but the routers know the first.
	if d.mac == [6]byte{} {
		d.mac = own
	}
	if d.unfiltered {
		return
	}
	ok := C.rte_eth_allmulticast_enable(d.id) == 0
	for _, mac := range slices.Compact(slices.Concat(d.MACs, [][6]byte{d.mac})) {
		ok = ok && (mac == own || C.rte_eth_dev_mac_addr_add(d.id, etherAddr(&mac), 0) == 0)
	}
	switch {
	case ok:
	case C.rte_eth_promiscuous_enable(d.id) == 0:
		d.notice("cannot filter for the relay's addresses, and is promiscuous instead")
	default:
		d.notice("takes no filters; if gateways stay unresolved, make it a trusted function or remove mac")
	}
}

// removeVLANs frees their places in the filter. If a device refuses, the relay drops their frames itself.
func (d *device) removeVLANs(vlans []int) {
	for _, part := range d.partsInService() {
		for _, vlan := range vlans {
			C.rte_eth_dev_vlan_filter(part.id, C.uint16_t(vlan), 0)
		}
	}
}

// filter registers the VLANs, and joins the groups. An untrusted virtual function needs that,
// since it may be told that it has all multicast when it has not.
func (d *device) filter() error {
	for _, part := range d.partsInService() {
		if len(d.groups) > 0 && !part.unfiltered {
			// Most devices have no such list, so a failure is no error.
			C.rte_eth_dev_set_mc_addr_list(part.id, etherAddr(&d.groups[0]), C.uint32_t(len(d.groups)))
		}
		if part.vlansHideUntagged {
			continue
		}
		for _, vlan := range d.VLANs {
			if code := C.sw_filter_vlan(part.id, C.uint16_t(vlan)); code != 0 && code != -C.ENOTSUP {
				return d.fail(fmt.Sprintf("take vlan %d", vlan), code,
					"if it is a virtual function, allow that VLAN on its physical one")
			}
		}
	}
	return nil
}
