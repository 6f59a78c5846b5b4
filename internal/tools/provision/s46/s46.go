// Package s46 reads and writes the DHCPv6 options that tell a home router its softwire (RFC 7598).
package s46

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"softwired/internal/subscribers/dhcp"
	"softwired/rules"
)

// The codes of the options. The last three are containers, which hold the others.
const (
	CodeRule = 89 + iota
	CodeBR
	CodeDMR
	CodeBinding
	CodePorts
	CodeMAPE
	CodeMAPT
	CodeLW
)

// DefaultOffset is the PSID offset of a rule that has no port parameters.
const DefaultOffset = 6

// CodeFor returns the container of a mode. The drafts have none of their own, and use that of their carrier.
func CodeFor(mode rules.Mode) int {
	switch {
	case mode.HasBindings():
		return CodeLW
	case mode.Translates():
		return CodeMAPT
	}
	return CodeMAPE
}

// A Container is all that a home is told of one domain.
type Container struct {
	Code    int          `json:"code"`
	BRs     []netip.Addr `json:"br_addresses,omitempty"`
	DMR     netip.Prefix `json:"dmr,omitzero"`
	Rules   []Rule       `json:"rules,omitempty"`
	Binding *Binding     `json:"binding,omitempty"`
}

// A Rule is a mapping rule.
type Rule struct {
	IPv6Prefix netip.Prefix `json:"ipv6_prefix"`
	IPv4Prefix netip.Prefix `json:"ipv4_prefix"`
	EALength   int          `json:"ea_length"`
	Ports
	IsForwarding bool `json:"forwarding"` // homes may reach its subscribers without the relay
}

// A Binding is a home's address in lw4o6.
type Binding struct {
	IPv4   netip.Addr   `json:"ipv4"`
	Prefix netip.Prefix `json:"ipv6_prefix"` // from which it sends
	Ports
}

// Ports are the port parameters of a rule or a binding.
type Ports struct {
	IsSent bool `json:"-"`
	Offset int  `json:"psid_offset"`
	Length int  `json:"psid_length"`
	PSID   int  `json:"psid"`
}

// Source returns the home's end of the tunnel, as RFC 7596, 5.1 makes it: the prefix, the IPv4 address and the PSID.
func (b *Binding) Source() netip.Addr {
	address := b.Prefix.Addr().As16()
	if b.Prefix.Bits() <= 64 {
		copy(address[10:], binary.BigEndian.AppendUint16(b.IPv4.AsSlice(), uint16(b.PSID)))
	}
	return netip.AddrFrom16(address)
}

// Option returns one option with its code and length.
func Option(code int, value ...[]byte) []byte {
	joined := slices.Concat(value...)
	head := binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(nil, uint16(code)), uint16(len(joined)))
	return append(head, joined...)
}

// Prefix returns an IPv6 prefix as the options have it: a length, and as many bytes as that needs.
func Prefix(p netip.Prefix) []byte {
	return append([]byte{byte(p.Bits())}, p.Addr().AsSlice()[:(p.Bits()+7)/8]...)
}

// Value returns that of the option of port parameters.
func (p Ports) Value() []byte {
	return binary.BigEndian.AppendUint16([]byte{byte(p.Offset), byte(p.Length)}, uint16(p.PSID<<(16-p.Length)))
}

func (p Ports) option() []byte {
	if !p.IsSent {
		return nil
	}
	return Option(CodePorts, p.Value())
}

// Flags returns the rule's first byte.
func (r *Rule) Flags() byte {
	if r.IsForwarding {
		return 1
	}
	return 0
}

// Value returns that of the rule's option.
func (r *Rule) Value() []byte {
	fixed := []byte{r.Flags(), byte(r.EALength), byte(r.IPv4Prefix.Bits())}
	return slices.Concat(fixed, r.IPv4Prefix.Addr().AsSlice(), Prefix(r.IPv6Prefix), r.option())
}

// Value returns that of the binding's option.
func (b *Binding) Value() []byte {
	return slices.Concat(b.IPv4.AsSlice(), Prefix(b.Prefix), b.option())
}

// Value returns the container's, without its code and length.
func (c *Container) Value() (value []byte) {
	for i := range c.Rules {
		value = append(value, Option(CodeRule, c.Rules[i].Value())...)
	}
	for _, br := range c.BRs {
		value = append(value, Option(CodeBR, br.AsSlice())...)
	}
	if c.DMR.IsValid() {
		value = append(value, Option(CodeDMR, Prefix(c.DMR))...)
	}
	if c.Binding != nil {
		value = append(value, Option(CodeBinding, c.Binding.Value())...)
	}
	return value
}

var errShort = errors.New("an option is cut short")

// EachOption visits a run of DHCPv6 options.
func EachOption(b []byte, visit func(code int, value []byte) error) error {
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

// Read reads the value of a container.
func Read(code int, value []byte) (*Container, error) {
	c := &Container{Code: code}
	return c, EachOption(value, func(code int, value []byte) (err error) {
		switch code {
		case CodeBR:
			if len(value) != 16 {
				return fmt.Errorf("the BR's address has %d bytes", len(value))
			}
			c.BRs = append(c.BRs, netip.AddrFrom16([16]byte(value)))
		case CodeDMR:
			c.DMR, _, err = readPrefix(value)
		case CodeRule:
			c.Rules = append(c.Rules, Rule{})
			err = c.Rules[len(c.Rules)-1].read(value)
		case CodeBinding:
			c.Binding = &Binding{}
			err = c.Binding.read(value)
		}
		return err
	})
}

func readPrefix(b []byte) (p netip.Prefix, rest []byte, err error) {
	if len(b) == 0 || b[0] > 128 || len(b) < 1+(int(b[0])+7)/8 {
		return p, nil, errors.New("an IPv6 prefix is cut short, or longer than 128 bits")
	}
	var a [16]byte
	n := copy(a[:(int(b[0])+7)/8], b[1:])
	return netip.PrefixFrom(netip.AddrFrom16(a), int(b[0])).Masked(), b[1+n:], nil
}

// readTail reads what a rule and a binding end with: a prefix, and any port parameters.
func readTail(b []byte) (netip.Prefix, Ports, error) {
	ports := Ports{Offset: DefaultOffset}
	prefix, options, err := readPrefix(b)
	if err != nil {
		return prefix, ports, err
	}
	err = EachOption(options, func(code int, value []byte) (err error) {
		if code == CodePorts {
			ports.IsSent = true
			ports.Offset, ports.Length, ports.PSID, err = dhcp.ReadPorts(value)
		}
		return err
	})
	return prefix, ports, err
}

func (r *Rule) read(value []byte) (err error) {
	const fixedLen = 7
	if len(value) < fixedLen {
		return errShort
	}
	r.IsForwarding = value[0]&1 != 0
	r.EALength = int(value[1])
	r.IPv4Prefix = netip.PrefixFrom(netip.AddrFrom4([4]byte(value[3:])), int(value[2])).Masked()
	r.IPv6Prefix, r.Ports, err = readTail(value[fixedLen:])
	return err
}

func (b *Binding) read(value []byte) (err error) {
	if len(value) < 4 {
		return errShort
	}
	b.IPv4 = netip.AddrFrom4([4]byte(value))
	b.Prefix, b.Ports, err = readTail(value[4:])
	return err
}
