// Package fast takes a burst through three short loops: admit checks headers and writes down a
// query for each plain TCP or UDP packet, the table resolves them all, and one loop for each
// carrier rewrites them. Short loops keep their state in registers, and let the processor overlap
// the cache misses of many packets.
//
// A loop that has any doubt about a frame leaves it untouched, for the general path. So there are
// no drops here, and no ICMP, fragments, options, hairpins or MSS clamps.
package fast

import (
	"encoding/binary"
	"unsafe"

	"softwired/pktio"
	"softwired/relay/internal/count"
	"softwired/relay/internal/header"
	"softwired/relay/internal/link"
	"softwired/relay/internal/route"
	"softwired/relay/internal/trace"
	"softwired/rules"
)

var be, le = binary.BigEndian, binary.LittleEndian

// loops are the fast path's loops, in Go or in assembly. One that admits returns how many queries
// it made, and one that rewrites, how many frames it finished.
type loops struct {
	admit4, admit6, admitTranslated func(*Path, int) int

	translateTo6, translateTo4, wrapIn6, wrapIn4, unwrapFrom6, unwrapFrom4 func(*Path, []rules.Query, route.Carrier) int
}

var portable = loops{
	(*Path).admit4, (*Path).admit6, (*Path).admitTranslated, (*Path).translateTo6, (*Path).translateTo4,
	(*Path).wrapIn6, (*Path).wrapIn4, (*Path).unwrapFrom6, (*Path).unwrapFrom4,
}

// A transport is what the fast path needs to know of a protocol. A table of them stands in for a
// branch between TCP and UDP, which real traffic would make unpredictable.
type transport struct {
	shortest int32 // of the header; for any other protocol, more than fits a packet
	checksum uint8 // its offset
	syn      uint8 // TCPFlagSYN, if there are TCP flags
}

var transports = func() (all [256]transport) {
	for proto := range all {
		all[proto].shortest = header.MaxLen
	}
	all[header.ProtoTCP] = transport{header.TCPLen, header.TCPChecksumOffset, header.TCPFlagSYN}
	all[header.ProtoUDP] = transport{header.UDPLen, header.UDPChecksumOffset, 0}
	return all
}()

// A Path is one worker's fast path.
type Path struct {
	table   *route.Table
	domains []count.Domain
	ids     header.IDs
	loops   *loops
	tracer  *trace.Tracer

	// One trip over a burst: the link header that frames must have, and the one that they get.
	frames  []pktio.Frame
	in      *link.Pattern
	inLen   int
	outLen  int
	out     [32]byte // ending at the IP header, so that tagged and untagged are one copy
	doubted bool     // the assembly left a frame that the Go loops may take

	queries [pktio.MaxBurst]rules.Query

	tally     *count.Tally
	sharedIDs *header.IDs
}

// New returns a path that shares a worker's counters, identifications and tracer with its general path.
func New(tally *count.Tally, ids *header.IDs, tracer *trace.Tracer) *Path {
	return &Path{loops: tuned, tally: tally, sharedIDs: ids, tracer: tracer}
}

// Use makes t the table from the next burst on. The tally must have its domains already.
func (p *Path) Use(t *route.Table) { p.table, p.domains = t, p.tally.Domains }

const linkRoom = header.EthernetLen + header.VLANTagLen

// at returns the memory at an offset from the start of f's IP header. The fixed size of the result
// lets the compiler drop every bounds check; pktio promises that the memory is there.
func at[T any](f *pktio.Frame, p *Path, offset int) *T {
	return (*T)(unsafe.Add(f.Data, p.inLen+offset))
}

// accepts reports whether f is still undecided, and has the link header and IP version of the pass.
func (p *Path) accepts(f *pktio.Frame) bool {
	b, want, mask := (*[24]byte)(f.Data), &p.in.Want, &p.in.Mask
	return f.Out == pktio.Nowhere && (le.Uint64(b[:])^le.Uint64(want[:]))&le.Uint64(mask[:])|
		(le.Uint64(b[12:])^le.Uint64(want[12:]))&le.Uint64(mask[12:]) == 0
}

// linkHeader returns the link header for frames that leave.
func (p *Path) linkHeader() [linkRoom]byte { return [linkRoom]byte(p.out[len(p.out)-linkRoom:]) }

// finish marks f to be sent. Its IP header has moved by shift, and its packet is length bytes long.
func (p *Path) finish(f *pktio.Frame, out pktio.Port, shift, length int) {
	f.Shift, f.Len, f.Out = int16(p.inLen+shift-p.outLen), uint16(p.outLen+length), out
}

// from readies p for frames of a family from a link.
func (p *Path) from(l *link.Link, v6 bool) {
	p.in, p.inLen = &l.Patterns[header.Family(v6)], l.HeaderLen()
}

// to readies p to send packets of a family to a link's gateway, and reports whether that is known.
func (p *Path) to(l *link.Link, v6 bool) bool {
	h, gateway := header.IP{V6: v6}, l.NextHop(v6)
	p.outLen = l.HeaderLen()
	start := len(p.out) - p.outLen
	header.AppendEthernet(p.out[start:start], gateway, l.MAC, l.VLAN, h.EtherType())
	return gateway != 0
}

// Forward forwards what it can of frames, and returns how many that is.
func (p *Path) Forward(frames []pktio.Frame, from pktio.Port) (done int) {
	p.frames, p.ids = frames, *p.sharedIDs
	for use, again := p.loops, true; again; use, again = &portable, p.doubted {
		if p.doubted = false; from&pktio.Internet != 0 {
			done += p.down(use)
		}
		if from&pktio.Access != 0 {
			done += p.up(use)
		}
	}
	p.tally.Forwarded += uint64(done)
	*p.sharedIDs = p.ids
	return done
}

func (p *Path) down(use *loops) (done int) {
	in, out, carriers := &p.table.Links[pktio.Internet], &p.table.Links[pktio.Access], p.table.Carriers
	var queries []rules.Query
	rewrite := func(c route.Carrier, loop func(*Path, []rules.Query, route.Carrier) int) {
		if carriers&c != 0 && p.to(out, c.Outer6()) {
			done += loop(p, queries, c)
		}
	}
	if carriers&(route.Translated|route.FourInSix|route.FourInFour) != 0 {
		p.from(in, false)
		queries = p.resolve(use.admit4(p, 0), false)
		rewrite(route.Translated, use.translateTo6)
		rewrite(route.FourInSix, use.wrapIn6)
		rewrite(route.FourInFour, use.wrapIn4)
	}
	if carriers&(route.SixInFour|route.SixInSix) != 0 && done < len(p.frames) {
		p.from(in, true)
		queries = p.resolve(use.admit6(p, 0), true)
		rewrite(route.SixInSix, use.wrapIn6)
		rewrite(route.SixInFour, use.wrapIn4)
	}
	return done
}

func (p *Path) up(use *loops) (done int) {
	in, out, carriers := &p.table.Links[pktio.Access], &p.table.Links[pktio.Internet], p.table.Carriers
	if carriers&route.Translated != 0 && p.to(out, false) {
		p.from(in, true)
		shift, fixed := p.table.Rules.Stamp()
		n := use.admitTranslated(p, int(shift))
		if !fixed {
			p.table.Rules.GuessAll(p.queries[:n])
		}
		done += use.translateTo4(p, p.resolve(n, false), route.Translated)
	}
	for c := route.FourInSix; c <= route.SixInSix && done < len(p.frames); c <<= 1 {
		if carriers&c == 0 || !p.to(out, c.Inner6()) {
			continue
		}
		admit, unwrap, outerLen := use.admit4, use.unwrapFrom4, header.IPv4Len
		if c.Inner6() {
			admit = use.admit6
		}
		if c.Outer6() {
			unwrap, outerLen = use.unwrapFrom6, header.IPv6Len
		}
		p.from(in, c.Outer6())
		done += unwrap(p, p.resolve(admit(p, outerLen), c.Inner6()), c)
	}
	return done
}

// resolve answers the first n queries, and returns those that stay on the fast path.
func (p *Path) resolve(n int, v6 bool) []rules.Query {
	queries := p.queries[:n]
	if v6 {
		p.table.Rules.Resolve6(queries)
	} else {
		p.table.Rules.Resolve(queries)
	}
	if p.tracer.On() {
		return p.tracer.Divert(p.table, p.frames, queries)
	}
	return queries
}
