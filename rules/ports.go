package rules

import (
	"math/bits"
	"slices"
)

// A PortSet is one subscriber's share of an IPv4 address: the ports from Floor up that carry
// its PSID (RFC 7597, 5.1).
//
//	| Offset bits: any | Length bits: PSID | the rest: any |
//
// The zero PortSet is every port.
type PortSet struct {
	Offset, Length int
	PSID           int
	Floor          int  // the lowest port that is shared out
	Reversed       bool // the PSID stands in the port backwards, as in 4rd

	// If these are set, the PSID is no run of a port's bits, but port / Run mod Ratio, as dIVI-pd allows.
	Ratio, Run int
}

// mapPorts returns the set of RFC 7597, which leaves out the ports whose offset bits are all zero.
func mapPorts(offset, length, psid int) PortSet {
	if length == 0 {
		return PortSet{}
	}
	return PortSet{Offset: offset, Length: length, PSID: psid, Floor: 1 << (16 - offset) & 0xffff}
}

// fourRDFloor is the first port that 4rd shares out.
const fourRDFloor = 4096

func fourRDPorts(length int) PortSet {
	if length == 0 {
		return PortSet{}
	}
	return PortSet{Offset: 15 - length, Length: length, Floor: fourRDFloor, Reversed: true}
}

// Ranges returns the first and last port of each run, in order.
func (s PortSet) Ranges() [][2]int { return slices.AppendSeq(make([][2]int, 0, 1<<s.Offset), s.runs) }

func (s PortSet) runs(yield func([2]int) bool) {
	psid := s.PSID
	run := 1 << (16 - s.Offset - s.Length)
	cycle := run << s.Length
	if s.Reversed {
		psid = int(bits.Reverse16(uint16(psid)) >> (16 - s.Length))
	} else if s.Ratio > 0 {
		run = s.Run
		cycle = s.Run * s.Ratio
	}
	for first := psid * run; first < 1<<16 && psid*run < cycle; first += cycle {
		if last := min(first+run, 1<<16) - 1; last >= s.Floor && !yield([2]int{max(first, s.Floor), last}) {
			return
		}
	}
}

// Count returns the number of ports.
func (s PortSet) Count() int {
	n := 0
	for r := range s.runs {
		n += r[1] - r[0] + 1
	}
	return n
}
