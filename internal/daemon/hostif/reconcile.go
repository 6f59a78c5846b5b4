//go:build linux

package hostif

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"softwired/internal/config"
	"softwired/pktio"
)

// Reconcile reads what the kernel has, and makes it right: the device, its MAC, the link's addresses, and in a table,
// the routes of the sides that the link carries. It returns how many changes that took. With table 0 it sets no routes.
func (i *Interface) Reconcile(l *config.Link, table int, routes [pktio.Access + 1][]netip.Prefix) (int, error) {
	r := reconciliation{Interface: i}
	err := r.device(l)
	if err == nil {
		err = r.setAddresses(addressesOf(l))
	}
	for side := pktio.Internet; side <= pktio.Access && err == nil && table != 0; side++ {
		if l.Carries&side != 0 {
			// The thousands of the metric tell a routing daemon the side that must hear of a route,
			// and the rest keeps links apart.
			err = r.setRoutes(table, 1000*int(side)+l.Number, routes[side])
		}
	}
	return r.changes, err
}

// A reconciliation is one call of Reconcile.
type reconciliation struct {
	*Interface
	link    netlink.Link
	changes int
}

func (r *reconciliation) device(l *config.Link) (err error) {
	r.link, err = r.kernel.LinkByIndex(r.index)
	if errors.As(err, &netlink.LinkNotFoundError{}) {
		r.changes++
		if err := r.create(l); err != nil {
			return fmt.Errorf("it was deleted, and cannot be made again: %w", withFix(err))
		}
		r.link, err = r.kernel.LinkByIndex(r.index)
	}
	if err != nil {
		return err
	}
	// udev may give a new device another MAC, and the host would then ignore all that the relay passes it.
	if !slices.Equal(r.link.Attrs().HardwareAddr, r.mac[:]) {
		r.changes++
		err = r.kernel.LinkSetHardwareAddr(r.link, r.mac[:])
	}
	if r.link.Attrs().Flags&net.FlagUp == 0 {
		return fmt.Errorf("somebody has set it down; run ip link set %s up", r.link.Attrs().Name)
	}
	return err
}

func addressesOf(l *config.Link) []netip.Prefix {
	wanted := []netip.Prefix{netip.PrefixFrom(l.IPv4, l.IPv4Length), netip.PrefixFrom(l.IPv6, l.IPv6Length)}
	if l.IPv6.IsValid() || slices.ContainsFunc(l.IPv4Gateways, netip.Addr.Is6) {
		// The relay answers for the link-local address of this MAC, so the host must use that one.
		m := l.MAC
		linkLocal := [16]byte{0xfe, 0x80, 8: m[0] ^ 2, m[1], m[2], 0xff, 0xfe, m[3], m[4], m[5]}
		wanted = append(wanted, netip.PrefixFrom(netip.AddrFrom16(linkLocal), 64))
	}
	return slices.DeleteFunc(wanted, func(p netip.Prefix) bool { return !p.IsValid() })
}

func network(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}

func prefixOf(n *net.IPNet) netip.Prefix {
	a, _ := netip.AddrFromSlice(n.IP)
	bits, of := n.Mask.Size()
	if of == 32 {
		a = a.Unmap()
	}
	return netip.PrefixFrom(a, bits)
}

// addressRepeats is how many calls of Reconcile give a new device its addresses again, so that the kernel tells its
// listeners again. FRR 8.4 may hear of an address before its device, and then ignores it (FRRouting/frr#13288).
const addressRepeats = 20

func (r *reconciliation) setAddresses(wanted []netip.Prefix) error {
	all, err := r.kernel.AddrList(r.link, netlink.FAMILY_ALL)
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return err
	}
	present := map[netip.Prefix]bool{}
	for _, a := range all {
		if p := prefixOf(a.IPNet); slices.Contains(r.addresses, p) || slices.Contains(wanted, p) {
			present[p] = true
		}
	}
	address := func(p netip.Prefix) *netlink.Addr { return &netlink.Addr{IPNet: network(p), Flags: unix.IFA_F_NODAD} }
	add := func(p netip.Prefix) error { return r.kernel.AddrReplace(r.link, address(p)) }
	remove := func(p netip.Prefix) error { return r.kernel.AddrDel(r.link, address(p)) }
	if err := r.converge(present, wanted, add, remove); err != nil {
		return err
	}
	r.addresses = wanted
	if r.repeats == 0 {
		return nil
	}
	r.repeats--
	for _, p := range wanted {
		if err := add(p); err != nil {
			return fmt.Errorf("cannot add %s: %w", p, err)
		}
	}
	return nil
}

func (r *reconciliation) setRoutes(table, metric int, wanted []netip.Prefix) error {
	present := map[netip.Prefix]bool{}
	for _, family := range []int{netlink.FAMILY_V4, netlink.FAMILY_V6} {
		err := r.kernel.RouteListFilteredIter(family, &netlink.Route{Table: table, LinkIndex: r.index},
			netlink.RT_FILTER_TABLE|netlink.RT_FILTER_OIF, func(route netlink.Route) bool {
				if route.Priority == metric && route.Dst != nil {
					present[prefixOf(route.Dst)] = true
				}
				return true
			})
		// A table exists only once it has had a route. What an interrupted list lacks is set again, which is harmless.
		if err != nil && !errors.Is(err, unix.ENOENT) && !errors.Is(err, netlink.ErrDumpInterrupted) {
			return err
		}
	}
	route := func(p netip.Prefix) *netlink.Route {
		return &netlink.Route{
			LinkIndex: r.index, Dst: network(p), Table: table, Priority: metric,
			Protocol: unix.RTPROT_STATIC, Scope: netlink.SCOPE_LINK,
		}
	}
	return r.converge(present, wanted,
		func(p netip.Prefix) error { return r.kernel.RouteReplace(route(p)) },
		func(p netip.Prefix) error { return r.kernel.RouteDel(route(p)) })
}

// converge adds what is wanted and not present, and removes what is present and not wanted.
func (r *reconciliation) converge(
	present map[netip.Prefix]bool,
	wanted []netip.Prefix,
	add, remove func(netip.Prefix) error,
) error {
	var missing []netip.Prefix
	for _, p := range wanted {
		if !present[p] {
			missing = append(missing, p)
		}
		delete(present, p)
	}
	r.changes += len(present) + len(missing)
	for p := range present {
		if err := remove(p); err != nil && !errors.Is(err, unix.ESRCH) && !errors.Is(err, unix.EADDRNOTAVAIL) {
			return fmt.Errorf("cannot remove %s: %w", p, err)
		}
	}
	for _, p := range missing {
		if err := add(p); err != nil {
			return fmt.Errorf("cannot add %s: %w", p, err)
		}
	}
	return nil
}
