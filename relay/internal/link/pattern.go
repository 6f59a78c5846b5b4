package link

import "softwired/relay/internal/header"

// A Pattern is the first bytes of a frame for a link: its MAC, VLAN, type and IP version.
// The burst loops test them all in one step.
type Pattern struct{ Want, Mask [32]byte }

func newPattern(l *Link, v6 bool) (p Pattern) {
	const all = 1<<48 - 1
	version, h := byte(4<<4), header.IP{V6: v6}
	if v6 {
		version = 6 << 4
	}
	copy(p.Want[:], append(header.AppendEthernet(nil, l.MAC, 0, l.VLAN, h.EtherType()), version))
	mask := be.AppendUint16(header.AppendEthernet(nil, all, 0, 0, 0xffff), 0xf000)
	if l.VLAN != 0 {
		mask = be.AppendUint64(mask[:header.EthernetLen], 0x0fff_ffff_f0<<24)
	}
	copy(p.Mask[:], mask)
	return p
}
