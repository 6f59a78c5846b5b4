package rules

import (
	"cmp"
	"fmt"
	"net/netip"
)

const (
	fourRDTag     = 0x0200_5efe << 32
	fourRDMaxPSID = 14
)

// fill4rd lays out section 5.3 of the 4rd draft, which 4via6 shares:
//
//	| ipv6_prefix | rest of IPv4 | L port bits, reversed | suffix | 0 | 200:5efe | IPv4, or 0 in a tunnel |
//
// The relay appends all L bits, not knowing how many of them are the subscriber's PSID.
// Routing on the delegated prefix ignores the others.
func (l *layout) fill4rd(d *Domain, r *Rule) error {
	if l.outer.Bits() > 64 {
		return fmt.Errorf("ipv6_prefix %s is too long; use a /64 or shorter", l.outer)
	}
	l.eaLength = min(64-l.outer.Bits(), l.hostBits()+fourRDMaxPSID)
	if r.CEPrefixLength != 0 {
		if err := checkRange("ce_prefix_length", r.CEPrefixLength, l.outer.Bits(), l.eaEnd()); err != nil {
			return fmt.Errorf("%w: it holds ipv6_prefix and at most %d PSID bits, within 64", err, fourRDMaxPSID)
		}
		l.eaLength = r.CEPrefixLength - l.outer.Bits()
	} else if r.SuffixLength != 0 {
		return fmt.Errorf("a suffix needs ce_prefix_length, to say where it starts; add that key")
	}
	if err := checkRange("suffix_length", r.SuffixLength, 0, 64-l.eaEnd()); err != nil {
		return fmt.Errorf("%w: the suffix must end by bit 64", err)
	}
	if r.Suffix < 0 || r.Suffix>>r.SuffixLength != 0 {
		return fmt.Errorf("suffix %d does not fit suffix_length %d; use 0 to %d, or a greater suffix_length",
			r.Suffix, r.SuffixLength, 1<<r.SuffixLength-1)
	}
	l.suffix = uint64(r.Suffix)
	l.suffixLength = r.SuffixLength
	l.ports = fourRDPorts(max(l.eaLength-l.hostBits(), 0))
	l.anyLength = true

	l.iid = noIID
	if !d.PlainIID {
		l.iid.constant = fourRDTag
	}
	if d.Mode.Translates() {
		l.iid.ipMask = ^uint32(0)
	}
	return nil
}

// aftr returns the /96 under which a 4rd rule's subscribers reach the relay (the draft's figure 3).
func aftr(d *Domain, r *Rule) (netip.Prefix, error) {
	p := cmp.Or(r.AFTRPrefix, d.AFTRPrefix)
	if err := checkPrefix("aftr_prefix", p, 6); err != nil {
		return p, err
	}
	if p.Bits() != 64 {
		return p, fmt.Errorf("aftr_prefix %s must be a /64", p)
	}
	a := AddrFrom(p.Addr())
	if !d.PlainIID {
		a.Lo = fourRDTag
	}
	return prefixTo(a, 96), nil
}
