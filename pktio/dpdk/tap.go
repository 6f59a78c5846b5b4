//go:build cgo && linux

package dpdk

// #include "binding.h"
import "C"

import (
	"fmt"
	"net"
	"strings"

	"golang.org/x/sys/unix"
)

func (d *device) isTAP() bool { return strings.HasPrefix(d.name, "net_tap") }

func hasNetAdmin() bool {
	var sets [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	return err != nil || sets[0].Effective&(1<<unix.CAP_NET_ADMIN) != 0
}

// kernelSide returns the interface at the other end of a TAP, unless it has left this namespace.
func (d *device) kernelSide() (*net.Interface, error) {
	return net.InterfaceByIndex(int(d.info.if_index))
}

// raiseTAPMTU sets the MTU of both ends, for a driver that will not.
func (d *device) raiseTAPMTU() error {
	if !C.sw_raise_tap_mtu(d.id, C.uint16_t(d.MTU)) {
		return fmt.Errorf("the TAP driver of %s takes no mtu above %d; lower it", Version(), standardMTU)
	}
	iface, err := d.kernelSide()
	if err != nil {
		return err
	}
	request, err := unix.NewIfreq(iface.Name)
	if err != nil {
		return err
	}
	socket, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(socket)
	request.SetUint32(uint32(d.MTU))
	if err := unix.IoctlIfreq(socket, unix.SIOCSIFMTU, request); err != nil {
		return fmt.Errorf("cannot set mtu %d: %w; lower it", d.MTU, err)
	}
	return nil
}
