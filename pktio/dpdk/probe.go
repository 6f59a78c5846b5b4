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
	"strings"
	"syscall"
	"unsafe"
)

// A nic is what DPDK calls a port.
type nic struct {
	name   string
	driver string
	id     C.uint16_t
	info   C.struct_rte_eth_dev_info
	quirk
}

// A device is a nic that workers poll. If it is a bond, others are behind it.
type device struct {
	Device
	nic
	parts   []nic // its members, or itself
	runtime *Runtime
	node    C.int
	pool    *C.struct_rte_mempool
	rx, tx  C.uint16_t // descriptors in each ring
	mac     [6]byte
	groups  [][6]byte
	problem string
	undo    []func() // what was done to the kernel's interfaces

	hashesAddresses bool // it picks a queue by the addresses alone

}

// fail words a driver's refusal, with whatever it logged about it.
func (d *device) fail(step string, code C.int, fix string) error {
	return fmt.Errorf("cannot %s: %s; %s", step, cmp.Or(d.runtime.firstFailure(), syscall.Errno(-code).Error()), fix)
}

func (d *device) notice(format string, args ...any) {
	d.runtime.Notice(d.name + " " + fmt.Sprintf(format, args...))
}

func (d *device) probe(index int) (err error) {
	var names []string
	for _, spec := range d.Parts() {
		part, err := d.probeOne(spec)
		if err != nil && d.isBond() {
			err = fmt.Errorf("member %s: %w", spec, err)
		}
		if err != nil {
			return err
		}
		d.parts = append(d.parts, part)
		names = append(names, part.name)
		C.sw_listen(part.id)
	}
	if len(d.parts) == 0 {
		return fmt.Errorf(`the bond has no members; write devices = ["0000:3b:00.0", "0000:3b:00.1"] and bond = "lacp"`)
	}
	d.node = C.rte_eth_dev_socket_id(d.parts[0].id)
	d.nic = d.parts[0]
	if d.isBond() {
		d.nic, err = d.probeOne(d.bondSpec(index, names))
	}
	return err
}

// bondSpec hashes on addresses, which keeps a datagram's fragments on one member.
func (d *device) bondSpec(index int, members []string) string {
	key := "," + C.GoString(C.sw_member_key()) + "="
	if d.Spec != "" {
		return strings.NewReplacer(",slave=", key, ",member=", key).Replace(d.Spec)
	}
	mode := map[Bond]int{ActiveBackup: 1, LACP: 4}[d.Bond]
	return fmt.Sprintf("net_bonding_%d,mode=%d,socket_id=%d,xmit_policy=l23%s%s",
		index, mode, max(d.node, 0), key, strings.Join(members, key))
}

func (d *device) probeOne(given string) (n nic, err error) {
	if iface, isSocket := Interface(given); isSocket {
		if _, err := net.InterfaceByName(iface); err != nil {
			return n, fmt.Errorf(`this machine has no interface %q; write one that ip link lists, `+
				`a PCI address such as "0000:3b:00.0", `+
				`or a virtual device such as "net_tap0,iface=inet"`, iface)
		}
		if err := d.prepareKernelInterface(iface); err != nil {
			return n, fmt.Errorf("cannot ready the interface: %w; run as root, and check that it takes mtu %d",
				err, d.MTU)
		}
	}
	var pci bool
	n.name, pci = Name(expand(given, d.runtime.Workers))
	name := C.CString(n.name)
	spec := C.CString(expand(given, d.runtime.Workers))
	defer C.free(unsafe.Pointer(name))
	defer C.free(unsafe.Pointer(spec))
	if strings.HasPrefix(n.name, "net_tap") && !hasNetAdmin() {
		return n, fmt.Errorf("permission denied: making a TAP device needs CAP_NET_ADMIN; run as root")
	}
	if !pci && C.rte_eth_dev_get_port_by_name(name, &n.id) != 0 {
		d.runtime.FlushLog()
		if code := C.rte_dev_probe(spec); code != 0 {
			return n, d.fail("create it", code,
				`write a PCI address such as "0000:3b:00.0", or a virtual device such as "net_tap0,iface=inet"`)
		}
	}
	if code := C.rte_eth_dev_get_port_by_name(name, &n.id); code != 0 {
		return n, d.fail("open it", code,
			"run as root, and check that it is a NIC whose DPDK driver (librte-net-*) is installed")
	}
	if code := C.rte_eth_dev_info_get(n.id, &n.info); code != 0 {
		return n, d.fail("query it", code, "check the device")
	}
	n.driver = C.GoString(n.info.driver_name)
	n.quirk = quirks[n.driver]
	return n, nil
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
