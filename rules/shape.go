package rules

// This file turns a subscriber's IPv4 address and port into its address on the access network, with one
// formula for every mode. Take the rule of RFC 7597, appendix A: 192.0.2.0/24, 2001:db8::/40, 16 EA bits.
// A packet comes for 192.0.2.18, port 1232.
//
// First, the PSID is cut out of the port:
//
//	port 1232    | 000001 | 00110100 | 00 |        psid = port >> psidShift & psidMask = 0x34
//	               offset    PSID      any
//
// Second, the address and the PSID are put side by side in one word. The rule's IPv4 prefix is still in it:
//
//	             | c0 00 02 | 12 | 34 | 00 00 00 |   ip<<32 | psid*psidUp
//	                prefix   \EA bits/
//
// Third, that word is rotated until the EA bits stand just after the rule's IPv6 prefix. A mask keeps only them:
//
//	rotated      | 00 00 c0 00 02 | 12 34 | 00 |     by rotation, which is 48 bits to the left here
//	eaMask       | 00 00 00 00 00 | ff ff | 00 |
//	base         | 20 01 0d b8 00 | 00 00 | 00 |
//	top half     | 20 01 0d b8 00 | 12 34 | 00 |
//
// Last, the interface ID repeats the address and the PSID, wherever the mode wants them:
//
//	bottom half  | 00 00 | c0 00 02 12 | 00 34 |     (ip*ipMul | psid*psidMul) & iidMask
//
// That makes 2001:db8:12:3400:0:c000:212:34. If the EA bits run on into the bottom half, the same rotated
// word serves there too, since a rotation wraps round. Each multiplication is a shift to the left; a factor
// is used because a factor of zero leaves a part out, with no branch.

import "math/bits"

// A shape is the constants of that formula, but for the base. Rules that differ only in their prefixes share a
// shape, so however many rules there are, their shapes stay in the first-level cache. It fills one cache line.
type shape struct {
	eaMask         Addr   // where the EA bits go
	iidMask        uint64 // what the IPv4 address and PSID may set in the interface ID
	ipMul, psidMul uint64 // move them there
	psidUp         uint64 // moves the PSID up against an address in the top 32 bits
	floor          uint32 // lower ports belong to nobody
	psidMask       uint16
	run, ratio     uint16 // if they are set, the PSID is port / run mod ratio, as in dIVI-pd
	psidShift      uint8
	rotation       uint8
	ipShift        uint8 // the shift that ipMul stands for
	reversed       bool  // the PSID stands in the port backwards, as in 4rd
	unusual        bool  // it is reversed, or has a run; all other shapes pay one test for both
}

// vacant is the shape of a slot that nobody holds: every port is below its floor.
var vacant = shape{floor: 1 << 16}

// shape returns l's constants, and its base: the bits that all its outer addresses share.
func (l *layout) shape() (shape, Addr) {
	s := shape{
		eaMask:    span(end(l.outer), l.eaEnd()),
		iidMask:   uint64(l.iid.ipMask) << l.iid.ipShift,
		ipMul:     1 << l.iid.ipShift,
		ipShift:   uint8(l.iid.ipShift),
		psidUp:    1 << (32 - l.ports.Length),
		floor:     uint32(l.ports.Floor),
		psidMask:  1<<l.ports.Length - 1,
		psidShift: uint8(16 - l.ports.Offset - l.ports.Length),
		rotation:  uint8(l.inner.Bits()-end(l.outer)) & 63,
	}
	if l.iid.psidShift >= 0 {
		s.psidMul = 1 << l.iid.psidShift
		s.iidMask |= uint64(s.psidMask) << l.iid.psidShift
	}
	// A prefix that is longer than 64 bits overwrites the top of the interface ID.
	iidBits := span(max(l.eaEnd(), 64), 128).Lo
	s.iidMask &= iidBits

	switch {
	case l.ports.Reversed:
		s.unusual = true
		s.reversed = true
		s.floor = 0 // 4rd sends the low ports to PSID 0, which may hold the whole address
		s.psidShift = uint8(15 - l.ports.Length)
	case l.ports.Ratio > 0:
		s.unusual = true
		s.run = uint16(l.ports.Run)
		s.ratio = uint16(l.ports.Ratio)
		s.psidShift = 0
	}

	base := AddrFrom(l.outer.Addr()).or(placed(l.suffix, l.eaEnd()+l.suffixLength))
	base.Lo |= l.iid.constant & iidBits
	return s, base
}

// excludes reports whether a port belongs to nobody.
func (s *shape) excludes(port uint16) bool {
	round := uint32(s.run) * uint32(s.ratio) // the last, if it is not whole, is left over
	return uint32(port) < s.floor || round != 0 && (uint32(port)/round+1)*round > 1<<16
}

// psid returns the PSID that a port has.
func (s *shape) psid(port uint16) uint64 {
	switch {
	case !s.unusual:
	case !s.reversed:
		port = port / s.run % s.ratio
	case port < fourRDFloor:
		return 0
	default:
		port = bits.Reverse16(port)
	}
	return uint64(uint32(port) >> (s.psidShift & 31) & uint32(s.psidMask))
}

// encode returns the outer address of the subscriber with this address and PSID.
func (s *shape) encode(base Addr, ip, psid uint64) Addr {
	ea := bits.RotateLeft64(ip<<32|psid*s.psidUp, int(s.rotation))
	iid := (ip*s.ipMul | psid*s.psidMul) & s.iidMask
	return Addr{
		Hi: base.Hi | ea&s.eaMask.Hi,
		Lo: base.Lo | ea&s.eaMask.Lo | iid,
	}
}

// decode is the way back: it returns the bits of the IPv4 address that a carries, in its EA bits or in its
// interface ID. Only encoding them again shows whether a is well formed.
func (s *shape) decode(a Addr) uint32 {
	ea := bits.RotateLeft64(a.Hi&s.eaMask.Hi|a.Lo&s.eaMask.Lo, -int(s.rotation))
	iid := a.Lo & s.iidMask
	return uint32(ea>>32 | iid>>(s.ipShift&63))
}
