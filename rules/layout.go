package rules

import (
	"fmt"
	"net/netip"
)

// A layout is a rule in the terms that all modes share. The subscriber's address and PSID, less
// the inner prefix, are cut to eaLength bits and follow the outer prefix:
//
//	inner   | inner prefix | rest of the address | PSID |
//	                        \______ EA bits ___________/
//	outer   |  outer prefix  |  EA bits  | suffix | 0 |  interface ID  |
type layout struct {
	inner, outer netip.Prefix // as the internet sees the subscribers, and as the access network does
	eaLength     int
	ports        PortSet // with the PSID, if that is fixed
	fixedPSID    bool    // the PSID is given, not among the EA bits
	anyLength    bool    // a subscriber may hold a prefix that ends within the EA bits
	suffix       uint64
	suffixLength int
	iid          interfaceID
}

// An interfaceID says what a mode writes in the low 64 bits of a subscriber's address.
type interfaceID struct {
	constant  uint64
	ipMask    uint32 // the bits of the IPv4 address that appear
	ipShift   int
	psidShift int // negative: no PSID
}

var noIID = interfaceID{psidShift: -1}

// hostBits is the part of an inner address that the prefix leaves open.
func (l *layout) hostBits() int { return 128 - end(l.inner) }

// eaEnd is the bit of the outer address at which a subscriber's prefix ends.
func (l *layout) eaEnd() int { return end(l.outer) + l.eaLength }

func newLayout(d *Domain, r *Rule) (layout, error) {
	if d.Mode == SAM {
		return samLayout(r.GlobalPrefix, r.TransitPrefix, "global_prefix", "transit_prefix")
	}
	if err := checkPrefix("ipv4_prefix", r.IPv4Prefix, 4); err != nil {
		return layout{}, err
	}
	if err := checkPrefix("ipv6_prefix", r.IPv6Prefix, 6); err != nil {
		return layout{}, err
	}
	l := layout{inner: r.IPv4Prefix, outer: r.IPv6Prefix}
	var err error
	switch d.Mode {
	case MAPT, MAPE:
		err = l.fillMAP(d, r)
	case FourViaSix, FourRDT, FourRDE:
		err = l.fill4rd(d, r)
	case DIVIPD, DIVIPDE:
		err = l.fillDIVI(r)
	case SIIT:
		err = l.fillExplicit()
	case SixRD:
		return sixRDLayout(r)
	default:
		err = fmt.Errorf("mode %s takes bindings, not rules", d.Mode)
	}
	return l, err
}

// checkPrefix checks a prefix of the given IP version, or of either if that is 0.
func checkPrefix(key string, p netip.Prefix, version int) error {
	example := "2001:db8::/40"
	if version == 4 {
		example = "192.0.2.0/24"
	}
	switch a := AddrFrom(p.Addr()); {
	case !p.IsValid():
		return fmt.Errorf("%s is missing; add one, such as %s = %q", key, key, example)
	case version == 4 && !p.Addr().Is4(), version == 6 && p.Addr().Is4():
		return fmt.Errorf("%s %s is not IPv%d; write one like %s", key, p, version, example)
	case p != p.Masked():
		return fmt.Errorf("%s %s has host bits set; write %s", key, p, p.Masked())
	case p.Addr().Is6() && (a.Is4() || a.Martian()),
		p.Addr().Is4() && a.Martian() && (p.Bits() >= 8 || a.Lo>>29 == 7):
		return fmt.Errorf("%s %s is not routable; use unicast addresses, such as %s", key, p, example)
	}
	return nil
}

// checkAddr checks an address of the given IP version.
func checkAddr(key string, ip netip.Addr, version int) error {
	switch a := AddrFrom(ip); {
	case !ip.IsValid():
		return fmt.Errorf("%s is missing; add the IPv%d address", key, version)
	case ip.Is4() != (version == 4):
		return fmt.Errorf("%s %s is not IPv%d; this domain needs an IPv%d address there", key, ip, version, version)
	case a.Martian() || a.Is4() != ip.Is4():
		return fmt.Errorf("%s %s is not routable; use a unicast address", key, ip)
	}
	return nil
}

func checkRange(key string, v, low, high int) error {
	if v < low || v > high {
		return fmt.Errorf("%s %d is out of range; use %d to %d", key, v, low, high)
	}
	return nil
}

// checkPSID checks a PSID that is given outright.
func checkPSID(offset, length, psid int) error {
	if length < 0 || offset+length > 16 {
		return fmt.Errorf("psid_length %d is out of range; psid_offset %d allows 0 to %d", length, offset, 16-offset)
	}
	if psid < 0 || psid >= 1<<length {
		return fmt.Errorf("psid %d does not fit psid_length %d; use 0 to %d, or a greater psid_length",
			psid, length, 1<<length-1)
	}
	return nil
}
