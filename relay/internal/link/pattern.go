package link

import "softwired/relay/internal/header"

// A Pattern is the first bytes of a frame for a link: its MAC, VLAN, type and IP version.
// The burst loops test them all in one step.
type Pattern struct{ Want, Mask [32]byte }

func newPattern(l *Link, v6 bool) (p Pattern) {
	const all = 1<<48 - 1
	version := byte(4 << 4)
	if v6 {
		version = 6 << 4
	}
	header.PutEthernet(p.Want[:], l.MAC, 0, l.VLAN, header.EtherType(v6))
	header.PutEthernet(p.Mask[:], all, 0, min(l.VLAN, 1)*0xfff, 0xffff)
	be.PutUint16(p.Mask[12:], 0xffff)
	p.Want[l.HeaderLen()], p.Mask[l.HeaderLen()] = version, 0xf0
	return p
}
