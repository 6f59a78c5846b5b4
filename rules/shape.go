package rules

import "math/bits"

// A shape is a layout with IPv4 inside, less its prefixes, as constants for one formula that
// has no branch on the mode. Rules that differ only in their prefixes share a shape, so however
// many rules there are, their shapes stay in the first-level cache. It fills one cache line.
type shape struct {
	eaMask         Addr   // where the EA bits go
	iidMask        uint64 // what the IPv4 address and PSID may set in the interface ID
	ipMul, psidMul uint64 // move them there; a factor of zero leaves one out
	psidUp         uint64 // moves the PSID up against an address in the top 32 bits
	floor          uint32 // lower ports belong to nobody
	psidMask       uint16
	run, ratio     uint16 // see PortSet
	psidShift      uint8
	rotation       uint8 // takes the EA bits to their place, in whichever word that is
	ipShift        uint8
	reversed       bool
	unusual        bool // it is reversed, or has a run; all others pay one test for both
}

// vacant is the shape of a slot that nobody holds: every port is below its floor.
var vacant = shape{floor: 1 << 16}

// shape returns l's constants, and the bits that all its outer addresses share.
func (l *layout) shape() (shape, Addr) {
	free := span(max(l.eaEnd(), 64), 128).Lo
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
	s.iidMask &= free
	if l.ports.Reversed {
		s.unusual, s.reversed, s.floor, s.psidShift = true, true, 0, uint8(15-l.ports.Length)
	} else if l.ports.Ratio > 0 {
		s.unusual, s.run, s.ratio, s.psidShift = true, uint16(l.ports.Run), uint16(l.ports.Ratio), 0
	}
	base := AddrFrom(l.outer.Addr()).or(placed(l.suffix, l.eaEnd()+l.suffixLength))
	base.Lo |= l.iid.constant & free
	return s, base
}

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
	return Addr{base.Hi | ea&s.eaMask.Hi, base.Lo | ea&s.eaMask.Lo | (ip*s.ipMul|psid*s.psidMul)&s.iidMask}
}

// decode returns the bits of the IPv4 address that a carries. Only encoding them again shows
// whether a is well formed.
func (s *shape) decode(a Addr) uint32 {
	ea := bits.RotateLeft64(a.Hi&s.eaMask.Hi|a.Lo&s.eaMask.Lo, -int(s.rotation))
	return uint32(ea>>32 | a.Lo&s.iidMask>>(s.ipShift&63))
}
