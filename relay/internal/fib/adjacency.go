// Package fib is the forwarding information base. It works out, once for each table, what the packet path needs
// to know of each group of subscribers: how their packets are carried, and their domain's policy.
package fib

import (
	"cmp"
	"encoding/binary"

	"softwired/pktio"
	"softwired/relay/internal/count"
	"softwired/relay/internal/header"
	"softwired/relay/internal/icmp"
	"softwired/relay/internal/link"
	"softwired/relay/internal/tunnel"
	"softwired/relay/internal/xlat"
	"softwired/rules"
)

// A Carrier is how packets cross the access network. Each is a bit, so that they add up to a set.
type Carrier uint8

// The carriers.
const (
	Translated Carrier = 1 << iota
	FourInSix
	FourInFour
	SixInFour
	SixInSix
)

// Inner6 reports whether subscribers use IPv6 through c.
func (c Carrier) Inner6() bool { return c&(SixInFour|SixInSix) != 0 }

// Outer6 reports whether the access network sees IPv6.
func (c Carrier) Outer6() bool { return c&(SixInFour|FourInFour) == 0 }

// An Adjacency says how packets are rewritten for one group of subscribers: it is a rules.Path and its
// domain's settings. The burst loops read the fields up to the Path.
type Adjacency struct {
	Carrier  Carrier
	Upward   Carrier   // the carrier, or 0 if packets from subscribers need the general path
	Clamp    uint8     // TCPFlagSYN if the MSS is clamped
	DF       uint16    // FlagDF if an IPv4 tunnel header always has it
	Longest  [2]uint16 // inner packet that goes down uncut, without and with DF
	Guarded  bool      // it is GlobalOnly, whose far ends only the Go loops check
	Account  int       // its domain's; see count.OfRule
	Shuffles Shuffles
	rules.Path

	MTU, LowestMTU     int
	MSS                uint16
	Hairpin            bool
	ICMPOnDrop         bool
	InnerFragmentation bool
	IgnoreDF           bool
	NoTunnelErrors     bool
	NameRouters        bool
	RewriteIDs         bool
	Isolates           bool // what one subscriber sends to another is dropped
	Marks              Marks
	Source             [2]rules.Addr // of the relay's own errors, by family
}

func newAdjacency(path rules.Path, d *rules.Domain, links *link.Links) Adjacency {
	r := Adjacency{
		Path:    path,
		Account: count.OfDomain(path.Domain),
		MTU:     cmp.Or(d.MTU, links.MTU[pktio.Access]),
		MSS:     uint16(d.TCPMSS),
		Hairpin: !d.NoHairpin, ICMPOnDrop: d.ICMPOnDrop, InnerFragmentation: d.InnerFragmentation,
		NoTunnelErrors: d.NoTunnelErrors,
		NameRouters:    d.NameRouters,
		RewriteIDs:     d.RewriteFragmentIDs,
		Isolates:       d.NoHairpin && d.Mode == rules.SAM,
		Guarded:        path.GlobalOnly,
		IgnoreDF:       d.IgnoreDF, Marks: Marks{d.SetsDSCP, d.FlowLabel, uint8(d.DSCP)},
		Source: [2]rules.Addr{
			cmp.Or(links.Address(pktio.Internet, header.V4), icmp.DummySource),
			cmp.Or(links.Address(pktio.Internet, header.V6), links.Address(pktio.Access, header.V6)),
		},
	}
	if d.ICMPSource.IsValid() {
		r.Source[header.Family(d.ICMPSource.Is6())] = rules.AddrFrom(d.ICMPSource)
	}
	r.LowestMTU = cmp.Or(d.LowestIPv6MTU, r.MTU)
	if d.LowestIPv6MTU == 0 && d.Mode == rules.SIIT {
		r.LowestMTU = header.IPv6MinMTU
	}
	r.LowestMTU = min(r.LowestMTU, r.MTU)
	if r.MSS > 0 {
		r.Clamp = header.TCPFlagSYN
	}

	room := uint16(r.MTU - tunnel.Overhead(path.Relay))
	r.Longest = [2]uint16{room, room}
	switch {
	case path.Translates:
		r.Carrier = Translated
		r.Longest = [2]uint16{uint16(r.LowestMTU - xlat.Growth), uint16(r.MTU - xlat.Growth)}
		r.Shuffles = newShuffles(&path.DMR)
		if !path.DMR.IsValid() || path.MayFindPrivate {
			r.Longest = [2]uint16{} // only the general path maps both addresses by rules, or vets them
		}
	case path.Inner6 && path.Relay.Is4():
		r.Carrier = SixInFour
		if tunnel.SetsDF(r.MTU) {
			r.DF = header.FlagDF
		}
	case path.Inner6:
		r.Carrier = SixInSix
	case path.Relay.Is4():
		r.Carrier = FourInFour
	default:
		r.Carrier = FourInSix
	}
	if !path.OutsideSources && !path.DMROverlaps && !path.MayFindPrivate {
		r.Upward = r.Carrier
	}
	return r
}

// Refuses reports whether a is an IPv4 address that may not be written into this adjacency's IPv6 addresses.
func (r *Adjacency) Refuses(a rules.Addr) bool { return r.GlobalOnly && a.Private() }

// Marks are what a domain writes in the outermost header of the packets that are sent into it.
type Marks struct {
	SetsDSCP, Labels bool
	DSCP             uint8
}

// Any reports whether there is anything to write.
func (m Marks) Any() bool { return m.SetsDSCP || m.Labels }

// Write marks a packet, and leaves its ECN field.
func (m Marks) Write(packet []byte, label uint32) {
	const ecn = 3
	if !header.IsIPv6(packet) {
		if m.SetsDSCP {
			h := header.IPv4(packet)
			h.SetTOS(m.DSCP<<2 | h.TOS()&ecn)
			h.Seal()
		}
		return
	}
	m.Write6((*[4]byte)(packet), label)
}

// Write6 is Write for the first word of an IPv6 header.
func (m Marks) Write6(first *[4]byte, label uint32) {
	const dscpShift, labelBits = 22, 1<<20 - 1
	word := binary.BigEndian.Uint32(first[:])
	if m.SetsDSCP {
		word = word&^(0x3f<<dscpShift) | uint32(m.DSCP)<<dscpShift
	}
	if m.Labels {
		word = word&^labelBits | label
	}
	binary.BigEndian.PutUint32(first[:], word)
}

// Shuffles is the DMR for a vector byte shuffle, which puts an IPv4 address in or takes it out in one step.
type Shuffles struct{ Prefix, Mask, Embed, Extract [16]byte }

// newShuffles finds where the bytes go by trying.
func newShuffles(e *rules.Embedding) (d Shuffles) {
	const zero = 0x80
	base := e.Embed(0)
	d.Prefix = [16]byte(header.AppendAddr6(nil, base))
	for i, b := range header.AppendAddr6(nil, e.Embed(0x01020304)) {
		d.Embed[i] = zero
		if b != d.Prefix[i] {
			d.Embed[i] = b - 1
			d.Extract[4-b] = byte(i)
		}
		other := d.Prefix
		other[i]++
		if !e.Contains(header.ReadAddr6(other[:])) {
			d.Mask[i] = 0xff
		}
	}
	return d
}
