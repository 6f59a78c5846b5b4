//go:build cgo && linux

package dpdk

/*
#include <stdlib.h>
#include <rte_dev.h>
#include "binding.h"
*/
import "C"

import (
	"cmp"
	"fmt"
	"net"
	"slices"
	"syscall"
	"unsafe"
)

type device struct {
	Device
	runtime *Runtime
	name    string
	driver  string
	id      C.uint16_t
	node    C.int
	info    C.struct_rte_eth_dev_info
	pools   []*C.struct_rte_mempool // for each queue
	mac     [6]byte
}

// fail words a driver's refusal, with whatever it logged about it.
func (d *device) fail(step string, code C.int, fix string) error {
	return fmt.Errorf("cannot %s: %s; %s", step, cmp.Or(d.runtime.complaint(), syscall.Errno(-code).Error()), fix)
}

func (d *device) probe() error {
	var pci bool
	d.name, pci = Name(d.Spec)
	name, spec := C.CString(d.name), C.CString(d.Spec)
	defer C.free(unsafe.Pointer(name))
	defer C.free(unsafe.Pointer(spec))
	if d.isTAP() && !hasNetAdmin() {
		return fmt.Errorf("permission denied: making a TAP device needs CAP_NET_ADMIN; run as root")
	}
	if !pci && C.rte_eth_dev_get_port_by_name(name, &d.id) != 0 {
		d.runtime.FlushLog()
		if code := C.rte_dev_probe(spec); code != 0 {
			return d.fail("create it", code, `write a PCI address such as "0000:3b:00.0", or a virtual device such as "net_tap0,iface=inet"`)
		}
	}
	if code := C.rte_eth_dev_get_port_by_name(name, &d.id); code != 0 {
		return d.fail("open it", code, "run as root, and check that it is a NIC whose DPDK driver (librte-net-*) is installed")
	}
	if code := C.rte_eth_dev_info_get(d.id, &d.info); code != 0 {
		return d.fail("query it", code, "check the device")
	}
	d.driver, d.node = C.GoString(d.info.driver_name), C.rte_eth_dev_socket_id(d.id)
	return nil
}

func (d *device) start() error {
	d.runtime.FlushLog()
	if err := d.configure(); err != nil {
		return err
	}
	rx, tx := C.uint16_t(ringSize), C.uint16_t(txRingSize)
	if code := C.rte_eth_dev_adjust_nb_rx_tx_desc(d.id, &rx, &tx); code != 0 {
		return d.fail("size its rings", code, "check the device")
	}
	for queue, pool := range d.pools {
		code := C.rte_eth_rx_queue_setup(d.id, C.uint16_t(queue), rx, C.uint(d.node), nil, pool)
		if code == 0 {
			code = C.rte_eth_tx_queue_setup(d.id, C.uint16_t(queue), tx, C.uint(d.node), nil)
		}
		if code != 0 {
			return d.fail(fmt.Sprintf("set up queue %d", queue), code, "name fewer lcores, or lower the mtu")
		}
	}
	if code := C.rte_eth_dev_start(d.id); code != 0 {
		return d.fail("start it", code, "check its arguments, and that its peer is there")
	}
	d.filter()
	if d.isTAP() && d.understatesMTU() {
		return d.raiseTAPMTU()
	}
	return nil
}

const standardMTU = 1500

// understatesMTU reports whether the device can carry the MTU, although its driver claims less.
func (d *device) understatesMTU() bool {
	return d.MTU > standardMTU && d.MTU > int(d.info.max_rx_pktlen) && (d.isTAP() || d.driver == "net_memif")
}

func (d *device) configure() error {
	notice := func(format string, args ...any) { d.runtime.Notice(d.name + " " + fmt.Sprintf(format, args...)) }
	queues, rss := C.uint16_t(len(d.pools)), C.uint64_t(0)
	if queues > 1 {
		if rss = C.sw_rss_types(d.info.flow_type_rss_offloads); rss == 0 {
			notice("has no RSS, so its peer picks the queue; fragments that land on different queues are lost")
		}
	}
	// The port's mtu bounds what the relay sends. It takes standard frames in any case.
	mtu := max(d.MTU, standardMTU)
	if d.understatesMTU() {
		mtu = standardMTU
	}
	code := C.sw_configure(d.id, queues, C.uint32_t(mtu), rss)
	if code != 0 && rss != 0 {
		notice("refuses RSS (%s), so its peer picks the queue", d.runtime.complaint())
		code = C.sw_configure(d.id, queues, C.uint32_t(mtu), 0)
	}
	if code != 0 {
		return d.fail(fmt.Sprintf("configure %d queues with mtu %d", queues, mtu), code, "name fewer lcores, or lower the mtu")
	}
	if code := C.rte_eth_dev_set_mtu(d.id, C.uint16_t(mtu)); code != 0 && code != -C.ENOTSUP {
		notice("keeps its own MTU: %v", syscall.Errno(-code))
	}
	return nil
}

// filter has the device pass up frames for the ports' MACs, and the multicast of neighbour discovery.
func (d *device) filter() {
	var own C.struct_rte_ether_addr
	C.rte_eth_macaddr_get(d.id, &own)
	d.mac = *(*[6]byte)(unsafe.Pointer(&own))
	if d.isTAP() {
		d.mac[5]++ // the kernel's end has the device's MAC, and the relay is the station opposite
	}
	if d.isTAP() || d.driver == "net_memif" {
		return // they have no filter
	}
	ok := C.rte_eth_allmulticast_enable(d.id) == 0
	for _, mac := range slices.Compact(d.MACs) {
		ok = ok && (mac == d.mac || C.rte_eth_dev_mac_addr_add(d.id, (*C.struct_rte_ether_addr)(unsafe.Pointer(&mac)), 0) == 0)
	}
	switch {
	case ok:
	case C.rte_eth_promiscuous_enable(d.id) == 0:
		d.runtime.Notice(d.name + " cannot filter for the relay's addresses, and is promiscuous instead")
	default:
		d.runtime.Notice(d.name + " takes no filters; if gateways stay unresolved, make it a trusted function or remove mac")
	}
}

func (d *device) state() DeviceState {
	s := DeviceState{Driver: d.driver, MAC: d.mac}
	if d.isTAP() {
		iface, err := d.kernelSide()
		s.Up = err != nil || iface.Flags&net.FlagUp != 0 // out of sight, only its gateway can tell
	} else {
		var mbps C.uint32_t
		s.Up = C.sw_link(d.id, &mbps) != 0
		s.Mbps = int(mbps)
	}
	var stats C.struct_rte_eth_stats
	if C.rte_eth_stats_get(d.id, &stats) == 0 {
		s.Missed, s.NoBuffer, s.RxErrors, s.TxErrors = uint64(stats.imissed), uint64(stats.rx_nombuf), uint64(stats.ierrors), uint64(stats.oerrors)
	}
	return s
}
