//go:build cgo && linux

package dpdk

// #include "binding.h"
import "C"

import (
	"fmt"
	"net"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

func (n *nic) isTAP() bool { return n.driver == "net_tap" }

func hasNetAdmin() bool {
	var sets [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	return err != nil || sets[0].Effective&(1<<unix.CAP_NET_ADMIN) != 0
}

// kernelSide returns the interface at the other end of a TAP or a socket, unless it has left this namespace.
func (n *nic) kernelSide() (*net.Interface, error) {
	return net.InterfaceByIndex(int(n.info.if_index))
}

func isRunning(iface *net.Interface, err error) bool {
	return err == nil && iface.Flags&net.FlagRunning != 0
}

// raiseTAPMTU sets the MTU of both ends, for a driver that will not.
func (d *device) raiseTAPMTU() error {
	if !C.sw_raise_tap_mtu(d.id, C.uint16_t(d.MTU)) {
		return fmt.Errorf("the TAP driver of %s takes no mtu above %d; lower it", Version(), standardMTU)
	}
	d.notice("has mtu %d only through a change to its driver's private memory, which %s leaves no way round",
		d.MTU, Version())
	iface, err := d.kernelSide()
	if err == nil {
		err = netlink.LinkSetMTU(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: iface.Index}}, d.MTU)
	}
	if err != nil {
		return fmt.Errorf("cannot set mtu %d: %w; lower it", d.MTU, err)
	}
	return nil
}

// prepareKernelInterface readies a kernel's interface for a socket, until Close. The kernel would otherwise
// merge frames into ones that no link can carry, and the NIC would hide VLAN tags from AF_XDP.
func (d *device) prepareKernelInterface(n *nic) error {
	name := n.iface
	d.runtime.Notice(name + " is used through the kernel, which is many times slower than a NIC bound to DPDK")
	link, err := netlink.LinkByName(name)
	if err != nil {
		return err
	}
	if was := link.Attrs().MTU; was < d.MTU {
		if err := netlink.LinkSetMTU(link, d.MTU); err != nil {
			return err
		}
		d.undo = append(d.undo, func() { _ = netlink.LinkSetMTU(link, was) })
	}
	features := map[string]bool{"rx-gro": false, "rx-gro-hw": false, "rx-lro": false}
	if isXDP(n.spec) {
		features["rx-vlan-hw-parse"] = false
	}
	before, err := setFeatures(name, features)
	d.undo = append(d.undo, func() { _, _ = setFeatures(name, before) })
	if err != nil {
		return err
	}
	return netlink.LinkSetUp(link)
}

// setFeatures changes those of an interface's features that it has, and returns how they were.
func setFeatures(name string, want map[string]bool) (was map[string]bool, err error) {
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return nil, err
	}
	defer tool.Close()
	all, err := tool.Features(name)
	was, change := map[string]bool{}, map[string]bool{}
	for feature, on := range want {
		if now, has := all[feature]; has && now != on {
			was[feature], change[feature] = now, on
		}
	}
	if len(change) > 0 {
		err = tool.Change(name, change)
	}
	return was, err
}
