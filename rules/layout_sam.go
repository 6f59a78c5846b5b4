package rules

import (
	"cmp"
	"fmt"
	"net/netip"
)

// samLayout lays out section 2 of the SAM draft, in any pair of families:
//
//	branch    | G |  the rest, then the port if IPv4  |
//	transit   |   H   |  the same bits, cut or padded with zeros  |
func samLayout(global, transit netip.Prefix, globalKey, transitKey string) (layout, error) {
	if err := cmp.Or(checkPrefix(globalKey, global, 0), checkPrefix(transitKey, transit, 0)); err != nil {
		return layout{}, err
	}
	l := layout{inner: global, outer: transit, anyLength: true, iid: noIID}
	open := l.hostBits()
	if global.Addr().Is4() {
		open += 16
	}
	l.eaLength = min(open, 128-end(transit))
	l.ports = mapPorts(0, max(l.eaLength-l.hostBits(), 0), 0)
	return l, nil
}

// sixRDLayout lays out RFC 5969, section 4, which is SAM with IPv6 inside IPv4:
//
//	| ipv6_prefix | the CE's IPv4 address less ipv4_prefix | the subscriber's own bits |
func sixRDLayout(r *Rule) (layout, error) {
	if open := 32 - r.IPv4Prefix.Bits(); r.IPv6Prefix.Bits()+open > 128 {
		return layout{}, fmt.Errorf("ipv6_prefix %s has no room for %d IPv4 bits; use a /%d or shorter",
			r.IPv6Prefix, open, 64-open)
	}
	return samLayout(r.IPv6Prefix, r.IPv4Prefix, "ipv6_prefix", "ipv4_prefix")
}
