package rules

import "net/netip"

// An Embedding writes IPv4 addresses into an IPv6 prefix, around the u octet (RFC 6052, 2.2):
//
//	     0       32   40   48   56   64  72   80   88   96  104      128
//	/32  | prefix |       IPv4        | u |              0             |
//	/48  |      prefix      |  IPv4   | u |  IPv4   |        0         |
//	/64  |           prefix           | u |       IPv4        |   0    |
//	/96  |                   prefix                      |    IPv4     |
//
// It multiplies where a shift would do, so that a factor of zero stands in for a branch.
type Embedding struct {
	prefix, mask       Addr
	toHi, toLo, fromHi uint64
	fromLo             uint8
}

const belowU = 1<<56 - 1

// newEmbedding takes an unset prefix for one that contains nothing.
func newEmbedding(p netip.Prefix) Embedding {
	if !p.IsValid() {
		return Embedding{prefix: Addr{Lo: 1}}
	}
	e := Embedding{prefix: AddrFrom(p.Addr()), mask: span(0, p.Bits())}
	if p.Bits() < 96 {
		e.fromLo = uint8(88 - p.Bits())
	}
	if p.Bits() < 64 {
		e.toHi = 1 << (64 - p.Bits())
		e.fromHi = 1 << (p.Bits() - 32)
	}
	e.toLo = 1 << e.fromLo
	return e
}

// IsValid reports whether there is a prefix.
func (e *Embedding) IsValid() bool { return e.mask != Addr{} }

// Embed returns the IPv6 address that stands for ip.
func (e *Embedding) Embed(ip uint32) Addr {
	return Addr{e.prefix.Hi | uint64(ip)*e.toHi>>32, e.prefix.Lo | uint64(ip)*e.toLo&belowU}
}

// Contains reports whether a is under the prefix.
func (e *Embedding) Contains(a Addr) bool {
	return a.Hi&e.mask.Hi == e.prefix.Hi && a.Lo&e.mask.Lo == e.prefix.Lo
}

// Extract returns the IPv4 address in a. It ignores the bits after it, as the RFC asks.
func (e *Embedding) Extract(a Addr) uint32 {
	return uint32(a.Hi*e.fromHi | a.Lo&belowU>>(e.fromLo&63))
}
