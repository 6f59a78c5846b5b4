package rules

import (
	"cmp"
	"encoding/binary"
	"net/netip"
)

// An Addr is an IP address as two integers, for the packet path. An IPv4 address is the low 32
// bits. That is unambiguous because no IPv6 address in ::/64 may appear on a wire or in a rule.
type Addr struct{ Hi, Lo uint64 }

// AddrFrom converts a. The zero netip.Addr gives the zero Addr.
func AddrFrom(a netip.Addr) Addr {
	b := a.As16()
	if a.Is4() {
		return Addr{Lo: uint64(binary.BigEndian.Uint32(b[12:]))}
	}
	return addrFrom16(b)
}

func addrFrom16(b [16]byte) Addr {
	return Addr{binary.BigEndian.Uint64(b[:]), binary.BigEndian.Uint64(b[8:])}
}

// Is4 reports whether a is an IPv4 address.
func (a Addr) Is4() bool { return a.Hi == 0 }

// IP converts a back.
func (a Addr) IP() netip.Addr {
	var b [16]byte
	binary.BigEndian.PutUint64(b[:], a.Hi)
	binary.BigEndian.PutUint64(b[8:], a.Lo)
	if a.Is4() {
		return netip.AddrFrom4([4]byte(b[12:]))
	}
	return netip.AddrFrom16(b)
}

// Martian reports whether a is in 0/8, 127/8 or 224/3, or is link-local or multicast IPv6.
// Forwardable rules out a few addresses more.
func (a Addr) Martian() bool {
	if a.Is4() {
		first := a.Lo >> 24
		return first == 0 || first == 127 || first >= 224
	}
	return a.Hi>>56 == 0xff || a.Hi>>54 == 0xfe80>>6
}

func (a Addr) compare(b Addr) int { return cmp.Or(cmp.Compare(a.Hi, b.Hi), cmp.Compare(a.Lo, b.Lo)) }

func (a Addr) and(b Addr) Addr { return Addr{a.Hi & b.Hi, a.Lo & b.Lo} }
func (a Addr) or(b Addr) Addr  { return Addr{a.Hi | b.Hi, a.Lo | b.Lo} }

// rotate turns a left by n bits, 0 to 127.
func (a Addr) rotate(n uint) Addr {
	if n >= 64 {
		a.Hi, a.Lo = a.Lo, a.Hi
	}
	// Two steps to the right, because a single one of 64 would cost a test for n == 0.
	return Addr{a.Hi<<(n&63) | a.Lo>>1>>(^n&63), a.Lo<<(n&63) | a.Hi>>1>>(^n&63)}
}

// field returns the n bits, at most 64, that start at bit from.
func (a Addr) field(from, n int) uint64 { return a.rotate(uint(from+n)&127).Lo & (1<<n - 1) }

// placed returns the address whose only set bits are v, ending before bit end.
func placed(v uint64, end int) Addr { return Addr{Lo: v}.rotate(uint(128-end) & 127) }

// span returns the mask of the bits from bit from up to, and without, bit to.
func span(from, to int) Addr {
	tail := func(n int) Addr { return Addr{^uint64(0) >> n, ^uint64(0) >> max(n-64, 0)} }
	a, b := tail(from), tail(to)
	return Addr{a.Hi &^ b.Hi, a.Lo &^ b.Lo}
}

// end returns the bit of an Addr at which p ends.
func end(p netip.Prefix) int { return 128 - p.Addr().BitLen() + p.Bits() }

// prefixTo returns the prefix of a that ends at the given bit.
func prefixTo(a Addr, end int) netip.Prefix {
	ip := a.IP()
	return netip.PrefixFrom(ip, end-128+ip.BitLen()).Masked()
}

// A Network is a prefix as integers, for the packet path.
type Network struct{ base, mask Addr }

// NetworkOf converts a prefix.
func NetworkOf(p netip.Prefix) Network { return Network{AddrFrom(p.Masked().Addr()), span(0, end(p))} }

// Holds reports whether a is in the network.
func (n *Network) Holds(a Addr) bool { return a.and(n.mask) == n.base }

func single(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()) }

func ipv4(ip uint32) Addr { return Addr{Lo: uint64(ip)} }
