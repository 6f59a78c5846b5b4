package ce

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"softwired/internal/subscribers/dhcp"
	"softwired/rules"
)

// The DHCPv6 options of RFC 7598.
const (
	optionRule = 89 + iota
	optionBR
	optionDMR
	optionBinding
	optionPorts
	containerMAPE
	containerMAPT
	containerLW
)

const (
	defaultOffset = 6 // RFC 7598, 4.5
	forwarding    = 1 // a rule's flag
)

var errShort = errors.New("an option is cut short")

// containerOf returns the option that carries a mode's parameters. The drafts have none of their
// own, and use that of their carrier.
func containerOf(mode rules.Mode) int {
	switch {
	case mode.HasBindings():
		return containerLW
	case mode.Translates():
		return containerMAPT
	}
	return containerMAPE
}

// eachOption visits a run of DHCPv6 options.
func eachOption(b []byte, visit func(code int, value []byte) error) error {
	for len(b) > 0 {
		if len(b) < 4 || len(b) < 4+int(binary.BigEndian.Uint16(b[2:])) {
			return errShort
		}
		end := 4 + int(binary.BigEndian.Uint16(b[2:]))
		if err := visit(int(binary.BigEndian.Uint16(b)), b[4:end]); err != nil {
			return err
		}
		b = b[end:]
	}
	return nil
}

// readPrefix6 reads a length, and as many bytes as that needs.
func readPrefix6(b []byte) (p netip.Prefix, rest []byte, err error) {
	if len(b) == 0 || b[0] > 128 || len(b) < 1+(int(b[0])+7)/8 {
		return p, nil, errors.New("an IPv6 prefix is cut short, or longer than 128 bits")
	}
	var a [16]byte
	n := copy(a[:(int(b[0])+7)/8], b[1:])
	return netip.PrefixFrom(netip.AddrFrom16(a), int(b[0])).Masked(), b[1+n:], nil
}

type portParameters struct{ offset, length, psid int }

func readPorts(options []byte) (portParameters, error) {
	p := portParameters{offset: defaultOffset}
	err := eachOption(options, func(code int, value []byte) (err error) {
		if code == optionPorts {
			p.offset, p.length, p.psid, err = dhcp.ReadPorts(value)
		}
		return err
	})
	return p, err
}

// readContainer returns d, whose mode says how to read them, with the parameters in a container. It also
// returns the numbers of the rules that lack the forwarding flag (RFC 7598, 4.1).
func readContainer(
	d rules.Domain,
	container []byte,
	delegated netip.Prefix,
) (_ rules.Domain, unmeshed []int, err error) {
	d.Rules = nil
	d.Bindings = nil
	d.BRAddress = netip.Addr{}
	d.DMR = netip.Prefix{}
	d.AFTRPrefix = netip.Prefix{}
	err = eachOption(container, func(code int, value []byte) (err error) {
		switch code {
		case optionBR:
			if len(value) != 16 {
				return fmt.Errorf("the BR's address has %d bytes", len(value))
			}
			d.BRAddress = cmp.Or(d.BRAddress, netip.AddrFrom16([16]byte(value)))
			d.AFTRPrefix = netip.PrefixFrom(d.BRAddress, 64).Masked()
		case optionDMR:
			d.DMR, _, err = readPrefix6(value)
			d.AFTRPrefix = netip.PrefixFrom(d.DMR.Addr(), 64).Masked()
		case optionRule:
			before := len(d.Rules)
			err = readRule(&d, value, delegated)
			if len(d.Rules) > before && value[0]&forwarding == 0 {
				unmeshed = append(unmeshed, len(d.Rules))
			}
		case optionBinding:
			err = readBinding(&d, value)
		}
		return err
	})
	return d, unmeshed, err
}

func readRule(d *rules.Domain, value []byte, delegated netip.Prefix) error {
	const fixedLen = 7
	if len(value) < fixedLen {
		return errShort
	}
	ea := int(value[1])
	r := rules.Rule{IPv4Prefix: netip.PrefixFrom(netip.AddrFrom4([4]byte(value[3:])), int(value[2])).Masked()}
	prefix, rest, err := readPrefix6(value[fixedLen:])
	ports, errPorts := readPorts(rest)
	if err := cmp.Or(err, errPorts); err != nil {
		return err
	}
	r.IPv6Prefix = prefix
	if value[0]&forwarding == 0 && !prefix.Contains(delegated.Addr()) {
		return nil // neither this CE's own rule, nor one to reach others by
	}
	psidBits := ea - (32 - r.IPv4Prefix.Bits())
	switch d.Mode {
	case rules.MAPT, rules.MAPE:
		r.EALength = ea
		r.PSIDOffset = ports.offset
		if psidBits == 0 {
			r.PSID, r.PSIDLength = ports.psid, ports.length
		}
	case rules.DIVIPD, rules.DIVIPDE:
		if psidBits < 0 || ports.offset+psidBits > 16 || ports.length != 0 && ports.length != psidBits {
			return fmt.Errorf("%d EA bits for %s do not go with a PSID of %d bits at offset %d",
				ea, r.IPv4Prefix, ports.length, ports.offset)
		}
		r.SharingRatio = 1 << psidBits
		r.ContiguousPorts = 1 << (16 - ports.offset - psidBits)
	default:
		// What was delegated beyond the EA bits is the suffix of a cascade.
		r.CEPrefixLength = prefix.Bits() + ea
		if n := min(delegated.Bits(), 64) - r.CEPrefixLength; n > 0 {
			r.SuffixLength = n
			r.Suffix = int(rules.AddrFrom(delegated.Addr()).Hi >> (64 - r.CEPrefixLength - n) & (1<<n - 1))
		}
	}
	d.Rules = append(d.Rules, r)
	return nil
}

// readBinding makes the tunnel's end as RFC 7596, 5.1 does: the prefix, the IPv4 address and the PSID.
func readBinding(d *rules.Domain, value []byte) error {
	if len(value) < 4 {
		return errShort
	}
	prefix, rest, err := readPrefix6(value[4:])
	ports, errPorts := readPorts(rest)
	if err := cmp.Or(err, errPorts); err != nil {
		return err
	}
	b := rules.Binding{
		IPv4: [4]byte(value), IPv6: prefix.Addr().As16(), PSID: uint16(ports.psid), PSIDLength: uint8(ports.length),
	}
	if prefix.Bits() <= 64 {
		copy(b.IPv6[10:], binary.BigEndian.AppendUint16(b.IPv4[:4:4], b.PSID))
	}
	d.PSIDOffset = ports.offset
	d.Bindings = []rules.Binding{b}
	d.BindingsFile = ""
	return nil
}
