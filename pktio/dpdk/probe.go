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
	"maps"
	"net"
	"slices"
	"strings"
	"sync"
	"syscall"
	"unsafe"

	"softwired/pktio"
)

// A nic is what DPDK calls a port.
type nic struct {
	spec   string // as the config has it
	name   string
	iface  string // the kernel's interface, if it is used through a packet socket or AF_XDP
	driver string
	id     C.uint16_t
	info   C.struct_rte_eth_dev_info
	quirk
	condition
}

// A device is a nic that workers poll. If it is a bond, others are behind it.
type device struct {
	Device
	*nic
	parts   []*nic // its members, or itself
	runtime *Runtime
	node    C.int
	pool    *C.struct_rte_mempool
	mbufs   int        // that each worker needs for it
	rx, tx  C.uint16_t // descriptors in each ring
	mac     [6]byte
	groups  [][6]byte
	undo    []func() // what was done to the kernel's interfaces

	startsWithVLANs bool
	hashesAddresses bool // it picks a queue by the addresses alone

	membership sync.Mutex // held while a member leaves or joins
}

// fail words a driver's refusal, with whatever it logged about it.
func (d *device) fail(step string, code C.int, fix string) error {
	return fmt.Errorf("cannot %s: %s; %s", step, cmp.Or(d.runtime.firstFailure(), syscall.Errno(-code).Error()), fix)
}

func (d *device) notice(format string, args ...any) {
	d.runtime.Notice(d.name + " " + fmt.Sprintf(format, args...))
}

func (d *device) probe(index int) error {
	var names []string
	for _, spec := range d.Parts() {
		part := &nic{spec: spec}
		err := d.probePart(part)
		if err != nil && d.isBond() {
			err = fmt.Errorf("member %s: %w", spec, err)
		}
		if err != nil {
			return err
		}
		d.parts = append(d.parts, part)
		names = append(names, part.name)
	}
	if len(d.parts) == 0 {
		return fmt.Errorf(`the bond has no members; write devices = ["0000:3b:00.0", "0000:3b:00.1"] and bond = "lacp"`)
	}
	d.node = C.rte_eth_dev_socket_id(d.parts[0].id)
	d.nic = d.parts[0]
	d.startsWithVLANs = len(d.VLANs) > 0 && !d.vlansHideUntagged
	if !d.isBond() {
		return nil
	}
	d.nic = &nic{spec: d.bondSpec(index, names)}
	return d.open(d.nic)
}

func (d *device) probePart(n *nic) error {
	n.iface = kernelInterface(n.spec)
	if n.iface == "" {
		return d.open(n)
	}
	if _, err := net.InterfaceByName(n.iface); err != nil {
		return fmt.Errorf(`this machine has no interface %q; write one that ip link lists, `+
			`a PCI address such as "0000:3b:00.0", `+
			`or a virtual device such as "net_tap0,iface=inet"`, n.iface)
	}
	if err := d.prepareKernelInterface(n); err != nil {
		return fmt.Errorf("cannot ready the interface: %w; run as root, and check that it takes mtu %d", err, d.MTU)
	}
	return d.open(n)
}

// open finds the port of n's spec, which it first creates if it is a virtual one.
func (d *device) open(n *nic) error {
	expanded := expand(n.spec, d.runtime.Workers)
	name, pci := pktio.DeviceName(expanded)
	if strings.HasPrefix(name, "net_tap") && !hasNetAdmin() {
		return fmt.Errorf("permission denied: making a TAP device needs CAP_NET_ADMIN; run as root")
	}
	if !pci && len(portsOf(name)) == 0 {
		spec := C.CString(expanded)
		defer C.free(unsafe.Pointer(spec))
		d.runtime.FlushLog()
		fix := `write a PCI address such as "0000:3b:00.0", or a virtual device such as "net_tap0,iface=inet"`
		if n.iface != "" { // the interface exists, so the name is not what is wrong
			fix = "run as root, or with the capabilities NET_RAW, NET_ADMIN and IPC_LOCK"
		}
		if code := C.rte_dev_probe(spec); code != 0 {
			return d.fail("create it", code, fix)
		}
	}
	ports := portsOf(name)
	if len(ports) == 0 {
		return d.fail("open it", -C.ENODEV,
			"run as root, and check that it is a NIC whose DPDK driver (librte-net-*) is installed")
	}
	var err error
	if n.name, err = choosePort(expanded, slices.Sorted(maps.Keys(ports))); err != nil {
		return err
	}
	n.id = ports[n.name]
	if code := C.rte_eth_dev_info_get(n.id, &n.info); code != 0 {
		return d.fail("query it", code, "check the device")
	}
	n.driver = C.GoString(n.info.driver_name)
	n.quirk = quirks[n.driver]
	C.sw_listen(n.id)
	return nil
}

// portsOf returns the ports of a device, by their names. Most drivers name their one port after the device,
// but mlx4 has names such as "mlx4_0 port 1".
func portsOf(device string) map[string]C.uint16_t {
	ports := map[string]C.uint16_t{}
	for id := range C.uint16_t(C.RTE_MAX_ETHPORTS) {
		var name [C.RTE_ETH_NAME_MAX_LEN]C.char
		var info C.struct_rte_eth_dev_info
		if C.rte_eth_dev_is_valid_port(id) == 0 || C.rte_eth_dev_get_name_by_port(id, &name[0]) != 0 {
			continue
		}
		if C.GoString(&name[0]) == device {
			return map[string]C.uint16_t{device: id}
		}
		// Asking a port that has been started could cross with its reset.
		isIdle := C.sw_devices[id].rx_step == 0
		if isIdle && C.rte_eth_dev_info_get(id, &info) == 0 && C.GoString(C.rte_dev_name(info.device)) == device {
			ports[C.GoString(&name[0])] = id
		}
	}
	return ports
}

// maxQueues returns how many queue pairs the device can have.
func (d *device) maxQueues() int {
	most := 1 << 16
	for _, part := range d.parts {
		most = min(most, int(part.info.max_rx_queues), int(part.info.max_tx_queues))
	}
	return most
}

// sizeRings chooses the rings, and returns how many mbufs those of one queue pair can hold.
func (d *device) sizeRings() (mbufs int, err error) {
	d.rx, d.tx = ringSize, txRingSize
	for _, part := range d.parts {
		d.rx = min(d.rx, C.uint16_t(ringSize/max(part.rings, 1)))
		if code := C.rte_eth_dev_adjust_nb_rx_tx_desc(part.id, &d.rx, &d.tx); code != 0 {
			return 0, d.fail("size its rings", code, "check the device")
		}
	}
	for _, part := range d.parts {
		if !part.copies {
			mbufs += int(d.rx)*max(part.rings, 1) + int(d.tx)
		}
	}
	return mbufs, nil
}
