package plan

import (
	"errors"
	"fmt"
	"net/netip"

	"softwired/internal/tools/provision"
	"softwired/rules"
)

// make6RD plans the one rule that DHCP can tell a CE. Here IPv4 is the CEs' own addresses, and IPv6 is what they get.
func make6RD(r Request) (*Plan, error) {
	if err := r.checkPrefixes(); err != nil {
		return nil, err
	}
	common := r.IPv4[0]
	for _, p := range r.IPv4 {
		common = provision.Covering(common, p)
	}
	length := r.DelegatedLength - (32 - common.Bits())
	switch {
	case !r.BRAddress.Is4():
		return nil, errors.New("6rd needs the IPv4 address at which the CEs reach the relay; " +
			"give it, as in --br-address 10.0.0.1")
	case r.DelegatedLength > 64 || r.IPv6.Bits()+32-common.Bits() > 64:
		return nil, fmt.Errorf("each CE in %s needs at least a /64; "+
			"give --ipv6 a /%d or shorter, and --delegated-length 64 or less", common, 32+common.Bits())
	case length < r.IPv6.Bits():
		return nil, fmt.Errorf("--ipv6 %s is too small to give each CE in %s a /%d; "+
			"make it a /%d, or raise --delegated-length to %d",
			r.IPv6, common, r.DelegatedLength, length, r.IPv6.Bits()+32-common.Bits())
	}
	p := &Plan{Request: r, Domain: rules.Domain{
		Name:      r.Name,
		Mode:      r.Mode,
		BRAddress: r.BRAddress,
		Rules:     []rules.Rule{{IPv4Prefix: common, IPv6Prefix: netip.PrefixFrom(r.IPv6.Addr(), length)}},
	}}
	_, err := rules.Build([]rules.Domain{p.Domain})
	return p, err
}
