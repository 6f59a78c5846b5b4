package ce

import (
	"fmt"
	"net/netip"

	"softwired/internal/tools/provision/s46"
	"softwired/rules"
)

// readContainer returns d, whose mode says how to read them, with the parameters in a container. It also
// returns the numbers of the rules that lack the forwarding flag (RFC 7598, 4.1).
func readContainer(d rules.Domain, value []byte, delegated netip.Prefix) (_ rules.Domain, unmeshed []int, _ error) {
	c, err := s46.Read(s46.CodeFor(d.Mode), value)
	if err != nil {
		return d, nil, err
	}
	d.Rules = nil
	d.Bindings = nil
	d.BRAddress = netip.Addr{}
	d.DMR = c.DMR
	d.AFTRPrefix = netip.PrefixFrom(c.DMR.Addr(), 64).Masked()
	if len(c.BRs) > 0 {
		d.BRAddress = c.BRs[0]
		d.AFTRPrefix = netip.PrefixFrom(d.BRAddress, 64).Masked()
	}
	for _, told := range c.Rules {
		if !told.IsForwarding && !told.IPv6Prefix.Contains(delegated.Addr()) {
			continue // neither this CE's own rule, nor one to reach others by
		}
		r, err := ruleFrom(d.Mode, &told, delegated)
		if err != nil {
			return d, nil, err
		}
		d.Rules = append(d.Rules, r)
		if !told.IsForwarding {
			unmeshed = append(unmeshed, len(d.Rules))
		}
	}
	if b := c.Binding; b != nil {
		d.PSIDOffset = b.Offset
		d.BindingsFile = ""
		d.Bindings = []rules.Binding{
			{IPv4: b.IPv4.As4(), IPv6: b.Source().As16(), PSID: uint16(b.PSID), PSIDLength: uint8(b.Length)},
		}
	}
	return d, unmeshed, nil
}

func ruleFrom(mode rules.Mode, told *s46.Rule, delegated netip.Prefix) (rules.Rule, error) {
	r := rules.Rule{IPv4Prefix: told.IPv4Prefix, IPv6Prefix: told.IPv6Prefix}
	psidBits := told.EALength - (32 - r.IPv4Prefix.Bits())
	switch mode {
	case rules.MAPT, rules.MAPE:
		r.EALength = told.EALength
		r.PSIDOffset = told.Offset
		if psidBits == 0 {
			r.PSID, r.PSIDLength = told.PSID, told.Length
		}
	case rules.DIVIPD, rules.DIVIPDE:
		if psidBits < 0 || told.Offset+psidBits > 16 || told.Length != 0 && told.Length != psidBits {
			return r, fmt.Errorf("%d EA bits for %s do not go with a PSID of %d bits at offset %d",
				told.EALength, r.IPv4Prefix, told.Length, told.Offset)
		}
		r.SharingRatio = 1 << psidBits
		r.ContiguousPorts = 1 << (16 - told.Offset - psidBits)
	default:
		// What was delegated beyond the EA bits is the suffix of a cascade.
		r.CEPrefixLength = r.IPv6Prefix.Bits() + told.EALength
		if n := min(delegated.Bits(), 64) - r.CEPrefixLength; n > 0 {
			r.SuffixLength = n
			r.Suffix = int(rules.AddrFrom(delegated.Addr()).Hi >> (64 - r.CEPrefixLength - n) & (1<<n - 1))
		}
	}
	return r, nil
}
