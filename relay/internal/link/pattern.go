package link

import (
	"softwired/internal/sys/lanes"
	"softwired/relay/internal/header"
)

// newPattern returns the first bytes of a frame for a link: its MAC, VLAN and type.
func newPattern(l *Link, v6 bool) (p lanes.Pattern) {
	const all = 1<<48 - 1
	header.PutEthernet(p.Want[:], l.MAC, 0, l.VLAN, header.EtherType(v6))
	header.PutEthernet(p.Mask[:], all, 0, min(l.VLAN, 1)*0xfff, 0xffff)
	be.PutUint16(p.Mask[12:], 0xffff)
	return p
}
