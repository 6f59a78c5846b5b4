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
	d := &b.input[index]
	at := origin{domain: index}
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

	bound := &b.bound[index]
	bound.path = b.path(pathKey{domain: index, relay: single(d.BRAddress)})
	bound.whole = b.shape(shape{})
	bound.shared = b.shape(shape{floor: uint32(mapPorts(d.PSIDOffset, 1, 0).Floor)})
	for _, p := range d.IPv4Pools {
		pool := slot{path: bound.path, rule: none}
		b.claims = append(b.claims, claim{slot: pool, ip: uint32(AddrFrom(p.Addr()).Lo), length: uint8(p.Bits())})
		if p.IsSingleIP() { // a binding would take the place of its claim
			b.cover(p, newLeaf(len(b.slots), 0, 0))
			b.slots = append(b.slots, pool)
		}
	}
	for i := range d.Bindings {
		at.binding = i + 1
		c, err := b.bindingClaim(index, &d.Bindings[i], configured)
		if err != nil {
			return b.fault(at, err)
		}
		c.binding = int32(at.binding)
		b.claims = append(b.claims, c)
	}
	return nil
}

// A boundDomain is what the bindings of a domain share.
type boundDomain struct {
	path, whole, shared uint32 // the usual path, and the shapes
	count               int
}

func (b *builder) bindingClaim(domain int, n *Binding, source uint8) (claim, error) {
	d, bound := &b.input[domain], &b.bound[domain]
	if err := checkBinding(d, n); err != nil {
		return claim{}, err
	}
	s := slot{
		base:       addrFrom16(n.IPv6),
		shape:      bound.whole,
		path:       bound.path,
		rule:       none,
		psid:       n.PSID,
		psidLength: n.PSIDLength,
		sources:    source,
	}
	if n.PSIDLength > 0 {
		s.shape = bound.shared
	}
	if outsideSources := !d.Allows(netip.AddrFrom16(n.IPv6)); outsideSources || n.BRAddress != [16]byte{} {
		key := pathKey{domain: domain, relay: single(d.BRAddress), outsideSources: outsideSources}
		if n.BRAddress != [16]byte{} {
			key.relay = single(netip.AddrFrom16(n.BRAddress))
		}
		s.path = b.path(key)
	}
	return claim{slot: s, ip: binary.BigEndian.Uint32(n.IPv4[:]), length: 32, offset: uint8(d.PSIDOffset)}, nil
}

// Allows reports whether allowed_sources lets ip send.
func (d *Domain) Allows(ip netip.Addr) bool {
	return len(d.AllowedSources) == 0 ||
		slices.ContainsFunc(d.AllowedSources, func(p netip.Prefix) bool { return p.Contains(ip) })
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
