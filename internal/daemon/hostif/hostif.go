//go:build linux

// Package hostif is a link's host_interface: a TAP device that has the link's MAC and addresses,
// so that the host's own BGP and BFD run over the data port.
package hostif

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync/atomic"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"softwired/internal/config"
	"softwired/pktio"
	"softwired/relay"
)

const ethernetLen = 14

// An Interface is one TAP device. It goes away with the process, and its routes with it.
type Interface struct {
	file      *os.File
	link      netlink.Link
	mac       [6]byte
	frame     []byte
	addresses map[netip.Prefix]bool
	routes    [pktio.Access + 1]map[netip.Prefix]bool
	number    int
	changed   atomic.Bool // the kernel has said something of the device
	closed    chan struct{}
}

// Open makes the device of a port.
func Open(p *config.Link) (*Interface, error) {
	i := &Interface{mac: p.MAC, addresses: map[netip.Prefix]bool{}, number: p.Number, closed: make(chan struct{})}
	i.forgetRoutes()
	err := i.create(p)
	if err == nil {
		return i, nil
	}
	i.Close()
	fix := "check that /dev/net/tun exists and that IPv6 is on"
	switch {
	case errors.Is(err, fs.ErrPermission):
		fix = "run as root"
	case errors.Is(err, unix.EBUSY):
		fix = "give it a name that no interface has"
	}
	return nil, fmt.Errorf("%s: cannot make host_interface %q: %w; %s", p.Place(), p.HostInterface, err, fix)
}

func (i *Interface) create(p *config.Link) error {
	request, err := unix.NewIfreq(p.HostInterface)
	if err != nil {
		return err
	}
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		return err
	}
	request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI | unix.IFF_TUN_EXCL)
	err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request)
	i.file = os.NewFile(uintptr(fd), p.HostInterface)
	if err != nil {
		return err
	}
	if i.link, err = netlink.LinkByName(p.HostInterface); err != nil {
		return err
	}
	const addrGenNone = 1
	_ = netlink.LinkSetIP6AddrGenMode(i.link, addrGenNone) // without IPv6 there is none to turn off
	if err := errors.Join(netlink.LinkSetMTU(i.link, p.MTU), netlink.LinkSetUp(i.link)); err != nil {
		return err
	}
	updates := make(chan netlink.LinkUpdate)
	if err := netlink.LinkSubscribe(updates, i.closed); err != nil {
		return err
	}
	go i.guard(updates)
	// The MAC is set once no change to it can go unseen.
	return errors.Join(netlink.LinkSetHardwareAddr(i.link, i.mac[:]), i.SetAddresses(p))
}

// guard notices what others do to the device. udev may give a new one a MAC of its own choosing,
// and the host would then ignore all that the relay passes to it.
func (i *Interface) guard(updates <-chan netlink.LinkUpdate) {
	for update := range updates {
		if update.Attrs().Index != i.link.Attrs().Index {
			continue
		}
		if !slices.Equal(update.Attrs().HardwareAddr, i.mac[:]) {
			_ = netlink.LinkSetHardwareAddr(i.link, i.mac[:]) // it fails only once the device is gone
		}
		if update.Change&unix.IFF_UP != 0 {
			i.changed.Store(true)
		}
	}
}

func (i *Interface) forgetRoutes() {
	for side := range i.routes {
		i.routes[side] = map[netip.Prefix]bool{}
	}
}

// Disturbed reports whether somebody has set the device down or up since the last call. The kernel then
// drops its routes and its IPv6 addresses, so they must be set again.
func (i *Interface) Disturbed() bool {
	if !i.changed.Swap(false) {
		return false
	}
	i.forgetRoutes()
	maps.DeleteFunc(i.addresses, func(p netip.Prefix, _ bool) bool { return p.Addr().Is6() })
	return true
}

func network(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}

func address(p netip.Prefix) *netlink.Addr {
	return &netlink.Addr{IPNet: network(p), Flags: unix.IFA_F_NODAD}
}

// SetAddresses gives the device the port's addresses, and no others of ours.
func (i *Interface) SetAddresses(p *config.Link) error {
	wanted := slices.DeleteFunc([]netip.Prefix{
		netip.PrefixFrom(p.IPv4, p.IPv4Length), netip.PrefixFrom(p.IPv6, p.IPv6Length),
	},
		func(p netip.Prefix) bool { return !p.IsValid() })
	m := p.MAC
	if p.IPv6.IsValid() || slices.ContainsFunc(p.IPv4Gateways, netip.Addr.Is6) {
		// The relay answers for the link-local address of this MAC, so the host must use that one.
		wanted = append(wanted, netip.PrefixFrom(netip.AddrFrom16([16]byte{
			0xfe, 0x80, 8: m[0] ^ 2, m[1], m[2], 0xff, 0xfe, m[3], m[4], m[5],
		}), 64))
	}
	return converge(i.addresses, wanted,
		func(p netip.Prefix) error { return netlink.AddrReplace(i.link, address(p)) },
		func(p netip.Prefix) error {
			i.forgetRoutes() // the kernel drops a device's IPv4 routes with its last address
			return netlink.AddrDel(i.link, address(p))
		})
}

// SetRoutes makes prefixes the device's routes in a kernel table, where a routing daemon finds them.
// The thousands of their metric tell it the side that must hear of them, and the rest keeps links apart.
func (i *Interface) SetRoutes(table int, side pktio.Port, prefixes []netip.Prefix) error {
	route := func(p netip.Prefix) *netlink.Route {
		return &netlink.Route{
			LinkIndex: i.link.Attrs().Index,
			Dst:       network(p),
			Table:     table,
			Protocol:  unix.RTPROT_STATIC,
			Scope:     netlink.SCOPE_LINK,
			Priority:  1000*int(side) + i.number,
		}
	}
	return converge(i.routes[side], prefixes,
		func(p netip.Prefix) error { return netlink.RouteReplace(route(p)) },
		func(p netip.Prefix) error { return netlink.RouteDel(route(p)) })
}

// converge adds and removes until present holds what is wanted.
func converge(present map[netip.Prefix]bool, wanted []netip.Prefix, add, remove func(netip.Prefix) error) error {
	keep := make(map[netip.Prefix]bool, len(wanted))
	for _, p := range wanted {
		keep[p] = true
	}
	for p := range present {
		if keep[p] {
			continue
		}
		if err := remove(p); err != nil && !errors.Is(err, unix.ESRCH) && !errors.Is(err, unix.EADDRNOTAVAIL) {
			return fmt.Errorf("cannot remove %s: %w", p, err)
		}
		delete(present, p)
	}
	for _, p := range wanted {
		if present[p] {
			continue
		}
		if err := add(p); err != nil {
			return fmt.Errorf("cannot add %s: %w", p, err)
		}
		present[p] = true
	}
	return nil
}

// Deliver passes a packet to the host. Only one goroutine may call it.
func (i *Interface) Deliver(p *relay.Parcel) {
	i.frame = append(append(i.frame[:0], i.mac[:]...), p.Neighbor[:]...)
	i.frame = append(binary.BigEndian.AppendUint16(i.frame, p.EtherType), p.Packet...)
	_, _ = i.file.Write(i.frame) // a device that was set down takes nothing
}

// Collect calls send with each packet that the host sends, until Close.
func (i *Interface) Collect(send func(relay.Parcel)) {
	frame := make([]byte, 1<<16)
	for {
		n, err := i.file.Read(frame)
		if err != nil {
			return
		}
		if n > ethernetLen {
			send(relay.Parcel{
				Neighbor:  [6]byte(frame),
				EtherType: binary.BigEndian.Uint16(frame[ethernetLen-2:]),
				Packet:    frame[ethernetLen:n],
			})
		}
	}
}

// Close removes the device.
func (i *Interface) Close() {
	close(i.closed)
	i.file.Close()
}
