package rules

import (
	"cmp"
	"fmt"
	"math/bits"
)

// fillMAP lays out RFC 7597, sections 5.2 and 6, which MAP-T shares:
//
//	| ipv6_prefix | EA bits | 0 |  16: 0  | 32: IPv4 | 16: PSID |
//	legacy:                     | 8: 0 | 32: IPv4 | 16: PSID | 8: 0 |
//	ipv4:                       |     32: 0     |    32: IPv4     |
//
// A prefix that runs past bit 64 overwrites the top of the interface ID.
func (l *layout) fillMAP(d *Domain, r *Rule) error {
	if err := cmp.Or(checkRange("ea_length", r.EALength, 0, 48),
		checkRange("psid_offset", r.PSIDOffset, 0, 16)); err != nil {
		return err
	}
	l.eaLength = r.EALength
	if l.eaEnd() > 128 {
		return fmt.Errorf("ea_length %d runs past the end of the address; a /%d leaves room for %d",
			r.EALength, l.outer.Bits(), 128-l.outer.Bits())
	}

	psidBits := r.EALength - l.hostBits()
	switch {
	case psidBits > 16-r.PSIDOffset:
		return fmt.Errorf("ea_length %d leaves %d PSID bits, but psid_offset %d allows at most %d",
			r.EALength, psidBits, r.PSIDOffset, 16-r.PSIDOffset)
	case psidBits == 0:
		if err := checkPSID(r.PSIDOffset, r.PSIDLength, r.PSID); err != nil {
			return err
		}
		l.ports = mapPorts(r.PSIDOffset, r.PSIDLength, r.PSID)
		l.fixedPSID = r.PSIDLength > 0
	case r.PSID != 0 || r.PSIDLength != 0 && r.PSIDLength != psidBits:
		return fmt.Errorf("ea_length %d already gives each subscriber %d PSID bits; "+
			"remove psid and psid_length, or set ea_length = %d",
			r.EALength, max(psidBits, 0), l.hostBits())
	case psidBits > 0:
		l.ports = mapPorts(r.PSIDOffset, psidBits, 0)
	}

	l.iid = interfaceID{ipMask: ^uint32(0), ipShift: 16}
	if d.LegacyIID {
		l.iid.ipShift, l.iid.psidShift = 24, 8
	}
	if psidBits < 0 && d.Mode == MAPE {
		l.iid.ipMask <<= -psidBits // one tunnel endpoint serves the subscriber's whole prefix
	}
	if d.IPv4IID {
		l.iid = interfaceID{ipMask: ^uint32(0), psidShift: none}
	}
	if room := 128 - l.iid.ipShift + psidBits; psidBits < 0 && d.Mode == MAPT && l.eaEnd() > room {
		return fmt.Errorf("a /%d for each subscriber overwrites the IPv4 address in the interface ID; "+
			"shorten ipv6_prefix by %d bits",
			l.eaEnd(), l.eaEnd()-room)
	}
	return nil
}

// diviFloor is the first port that dIVI-pd shares out.
const diviFloor = 1024

// fillDIVI lays out dIVI-pd, section 4, where PSID = port / M mod R:
//
//	| ipv6_prefix | EA bits | 0 | 8: 0 | 32: IPv4 | 16: PSID, then 0 | 8: 32 + PSID length |
func (l *layout) fillDIVI(r *Rule) error {
	if err := cmp.Or(checkRange("sharing_ratio", r.SharingRatio, 1, 1<<16),
		checkRange("contiguous_ports", r.ContiguousPorts, 1, 1<<16)); err != nil {
		return err
	}
	if most := 1 << 16 / r.SharingRatio; r.ContiguousPorts > most {
		return fmt.Errorf("sharing_ratio %d times contiguous_ports %d is more than the 65536 ports there are; "+
			"set contiguous_ports to %d or less",
			r.SharingRatio, r.ContiguousPorts, most)
	}
	psidBits := bits.Len(uint(r.SharingRatio - 1))
	runBits := bits.Len(uint(r.ContiguousPorts - 1))
	l.eaLength = l.hostBits() + psidBits
	if l.eaEnd() > 64 {
		return fmt.Errorf("each subscriber would get a /%d, and a /64 is the longest; "+
			"shorten ipv6_prefix to /%d or lower sharing_ratio",
			l.eaEnd(), 64-l.eaLength)
	}
	switch {
	case psidBits == 0:
	case r.SharingRatio == 1<<psidBits && r.ContiguousPorts == 1<<runBits:
		l.ports = PortSet{Offset: 16 - psidBits - runBits, Length: psidBits, Floor: diviFloor}
	default:
		l.ports = PortSet{Length: psidBits, Floor: diviFloor, Ratio: r.SharingRatio, Run: r.ContiguousPorts}
	}
	l.iid = interfaceID{constant: uint64(32 + psidBits), ipMask: ^uint32(0), ipShift: 24, psidShift: 24 - psidBits}
	return nil
}
