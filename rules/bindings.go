package rules

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
)

// addBindings claims the pools and bindings of a 4over6 or lw4o6 domain. A binding is a slot whose
// shape adds no bits to its address.
func (b *builder) addBindings(index int) error {
	d, at := &b.input[index], origin{domain: index}
	err := cmp.Or(checkAddr("br_address", d.BRAddress, 6), checkRange("psid_offset", d.PSIDOffset, 0, 16))
	for _, p := range d.AllowedSources {
		if p != netip.PrefixFrom(netip.IPv6Unspecified(), 0) {
			err = cmp.Or(err, checkPrefix("allowed_sources", p, 6))
		}
	}
	for _, p := range d.IPv4Pools {
		err = cmp.Or(err, checkPrefix("ipv4_pools", p, 4))
	}
	if err != nil {
		return b.fault(at, err)
	}

	usual := pathKey{domain: index, relay: single(d.BRAddress)}
	usualPath := b.path(usual)
	for _, p := range d.IPv4Pools {
		b.claims = append(b.claims, claim{
			slot: slot{path: usualPath, rule: none}, ip: uint32(AddrFrom(p.Addr()).Lo), length: uint8(p.Bits()),
		})
	}

	whole, shared := b.shape(shape{}), b.shape(shape{floor: uint32(mapPorts(d.PSIDOffset, 1, 0).Floor)})
	for i := range d.Bindings {
		at.binding = i + 1
		n := &d.Bindings[i]
		if err := checkBinding(d, n); err != nil {
			return b.fault(at, err)
		}
		s := slot{base: addrFrom16(n.IPv6), shape: whole, path: usualPath, rule: none, psid: n.PSID, psidLength: n.PSIDLength}
		if n.PSIDLength > 0 {
			s.shape = shared
		}
		key, ip := usual, netip.AddrFrom16(n.IPv6)
		if n.BRAddress != [16]byte{} {
			key.relay = single(netip.AddrFrom16(n.BRAddress))
		}
		key.barred = len(d.AllowedSources) > 0 && !slices.ContainsFunc(d.AllowedSources, func(p netip.Prefix) bool { return p.Contains(ip) })
		if key != usual {
			s.path = b.path(key)
		}
		b.claims = append(b.claims, claim{
			slot: s, ip: binary.BigEndian.Uint32(n.IPv4[:]), length: 32, offset: uint8(d.PSIDOffset), binding: int32(at.binding),
		})
	}
	return nil
}

func checkBinding(d *Domain, n *Binding) error {
	if d.Mode == FourOverSix && (n.PSID != 0 || n.PSIDLength != 0) {
		return fmt.Errorf("4over6 gives whole addresses; set psid and psid_length to 0, or use mode lw4o6")
	}
	if n.BRAddress != [16]byte{} {
		if err := checkAddr("br_address", netip.AddrFrom16(n.BRAddress), 6); err != nil {
			return err
		}
	}
	return cmp.Or(
		checkAddr("ipv4", netip.AddrFrom4(n.IPv4), 4),
		checkAddr("ipv6", netip.AddrFrom16(n.IPv6), 6),
		checkPSID(d.PSIDOffset, int(n.PSIDLength), int(n.PSID)),
	)
}
