package rules

import (
	"fmt"
	"net/netip"
	"slices"
)

// fillExplicit lays out an explicit address mapping (RFC 7757, 3.3):
//
//	| ipv6_prefix | the IPv4 address less ipv4_prefix | 0 |
func (l *layout) fillExplicit() error {
	l.eaLength = l.hostBits()
	l.iid = noIID
	if l.eaEnd() > 128 {
		return fmt.Errorf("ipv6_prefix %s has fewer addresses than ipv4_prefix %s; use a /%d or shorter",
			l.outer, l.inner, 128-l.eaLength)
	}
	return nil
}

// dmrLayout lays out all of IPv4 as an Embedding does: the bits before the u octet are EA bits,
// and those after it are the interface ID.
func dmrLayout(dmr netip.Prefix) layout {
	l := layout{inner: netip.MustParsePrefix("0.0.0.0/0"), outer: dmr, eaLength: max(64-dmr.Bits(), 0), iid: noIID}
	l.iid.ipMask = ^uint32(0) >> l.eaLength
	l.iid.ipShift = int(newEmbedding(dmr).fromLo)
	return l
}

func checkDMR(dmr netip.Prefix) error {
	if !dmr.IsValid() {
		return fmt.Errorf(`dmr is missing; add the prefix that stands for the IPv4 internet, ` +
			`such as dmr = "2001:db8:ffff::/64"`)
	}
	if err := checkPrefix("dmr", dmr, 6); err != nil {
		return err
	}
	if !slices.Contains([]int{32, 40, 48, 56, 64, 96}, dmr.Bits()) {
		return fmt.Errorf("dmr %s has a length that RFC 6052 does not allow; use /32, /40, /48, /56, /64 or /96", dmr)
	}
	return nil
}
