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

// ceiling is the port after the last that is shared out. dIVI-pd (4.1) gives out only whole rounds of runs.
func (s *PortSet) ceiling() int {
	if s.Ratio == 0 {
		return 1 << 16
	}
	return 1<<16 - 1<<16%(s.Run*s.Ratio)
}

// pattern returns where the first run would start if there were no floor, its length, and the distance to the next.
func (s *PortSet) pattern() (start, run, cycle int) {
	psid := s.PSID
	run = 1 << (16 - s.Offset - s.Length)
	cycle = run << s.Length
	if s.Reversed {
		psid = int(bits.Reverse16(uint16(psid)) >> (16 - s.Length))
	} else if s.Ratio > 0 {
		run = s.Run
		cycle = s.Run * s.Ratio
	}
	return psid * run, run, cycle
}

func (s PortSet) runs(yield func([2]int) bool) {
	start, run, cycle := s.pattern()
	for first := start; first < s.ceiling() && start < cycle; first += cycle {
		if last := first + run - 1; last >= s.Floor && !yield([2]int{max(first, s.Floor), last}) {
			return
		}
	}
}

// first returns the lowest port, if the set has any.
func (s PortSet) first() (port int, found bool) {
	for run := range s.runs {
		return run[0], true
	}
	return 0, false
}

// Fold returns n if it is a port of the set, and otherwise a port that depends only on n.
// Numbers that follow one another get different ports for as long as the set lasts.
func (s *PortSet) Fold(n int) int {
	start, run, cycle := s.pattern()
	return s.fold(n, start, run, cycle)
}

// foldBeside is Fold for whichever set of this kind gets a port. It ignores the PSID, which the port shows.
func (s *PortSet) foldBeside(port, n uint16) uint16 {
	if s.Length == 0 && s.Ratio == 0 {
		return n
	}
	_, run, cycle := s.pattern()
	start := 0
	if int(port) >= s.Floor {
		start = remainder(int(port), cycle) - remainder(int(port), run)
	}
	return uint16(s.fold(int(n), start, run, cycle))
}

func (s *PortSet) fold(n, start, run, cycle int) int {
	ceiling := s.ceiling()
	if n >= max(start, s.Floor) && n < ceiling && remainder(n-start, cycle) < run {
		return n
	}
	skipped := quotient(max(s.Floor-start, 0)+cycle-1, cycle) // the runs that start below the floor
	whole := quotient(ceiling, cycle) - skipped
	if whole <= 0 {
		return s.Floor + n%max(start+run-s.Floor, 1)
	}
	return start + (skipped+remainder(quotient(n, run), whole))*cycle + remainder(n, run)
}

// quotient shifts if it can. Fold runs for each fragmented datagram, and most of its divisors are powers of two.
func quotient(a, b int) int {
	if b&(b-1) == 0 {
		return a >> (bits.TrailingZeros(uint(b)) & 63)
	}
	return int(uint32(a) / uint32(b))
}

func remainder(a, b int) int { return a - b*quotient(a, b) }

// GetsLowPorts reports whether the holder is also sent the ports below the floor, and protocols with no ports.
// 4rd reads those as zeros, since it cannot know that the address is shared.
func (s PortSet) GetsLowPorts() bool { return s.Reversed && s.Length > 0 && s.PSID == 0 }

// Count returns the number of ports.
func (s PortSet) Count() int {
	n := 0
	for r := range s.runs {
		n += r[1] - r[0] + 1
	}
	return n
}
