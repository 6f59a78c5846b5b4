package relay

import (
	"encoding/binary"
	"unsafe"

	"softwired/pktio"
	"softwired/relay/internal/header"
	"softwired/rules"
)

// The fast path takes a burst through three short loops: admit checks headers and writes down a
// query for each plain TCP or UDP packet, the table resolves them all, and one loop for each
// carrier rewrites them. Short loops keep their state in registers, and let the processor overlap
// the cache misses of many packets.
//
// A loop that has any doubt about a frame leaves it untouched, for the general path. So there are
// no drops here, and no ICMP, fragments, options, hairpins or MSS clamps.

var be, le = binary.BigEndian, binary.LittleEndian

// loops are the fast path's loops, in Go or in assembly. One that admits returns how many queries
// it made, and one that rewrites, how many frames it finished.
type loops struct {
	admit4, admit6, admitTranslated func(*Engine, int) int

	translateTo6, translateTo4, wrapIn6, wrapIn4, unwrapFrom6, unwrapFrom4 func(*Engine, []rules.Query, carrier) int
}

var portable = loops{
	(*Engine).admit4, (*Engine).admit6, (*Engine).admitTranslated, (*Engine).translateTo6, (*Engine).translateTo4,
	(*Engine).wrapIn6, (*Engine).wrapIn4, (*Engine).unwrapFrom6, (*Engine).unwrapFrom4,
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

// A pass is the link headers of one trip over a burst: the one that frames must have, and the one
// they get.
type pass struct {
	frames  []pktio.Frame
	in      *pattern
	inLen   int
	outLen  int
	out     [32]byte // ending at the IP header, so that tagged and untagged are one copy
	doubted bool     // the assembly left a frame that the Go loops may take
}

// A pattern is the first bytes of a frame for a link: its MAC, VLAN, type and IP version.
type pattern struct{ want, mask [32]byte }

func newPattern(l *link, v6 bool) (p pattern) {
	const all = 1<<48 - 1
	version, h := byte(4<<4), header.IP{V6: v6}
	if v6 {
		version = 6 << 4
	}
	copy(p.want[:], append(header.AppendEthernet(nil, l.mac, 0, l.vlan, h.EtherType()), version))
	mask := be.AppendUint16(header.AppendEthernet(nil, all, 0, 0, 0xffff), 0xf000)
	if l.vlan != 0 {
		mask = be.AppendUint64(mask[:header.EthernetLen], 0x0fff_ffff_f0<<24)
	}
	copy(p.mask[:], mask)
	return p
}

const linkRoom = header.EthernetLen + header.VLANTagLen

// at returns the memory at an offset from the start of f's IP header. The fixed size of the result
// lets the compiler drop every bounds check; pktio promises that the memory is there.
func at[T any](f *pktio.Frame, p *pass, offset int) *T {
	return (*T)(unsafe.Add(f.Data, p.inLen+offset))
}

// accepts reports whether f is still undecided, and has the link header and IP version of the pass.
func (p *pass) accepts(f *pktio.Frame) bool {
	b, want, mask := (*[24]byte)(f.Data), &p.in.want, &p.in.mask
	return f.Out == pktio.Nowhere && (le.Uint64(b[:])^le.Uint64(want[:]))&le.Uint64(mask[:])|
		(le.Uint64(b[12:])^le.Uint64(want[12:]))&le.Uint64(mask[12:]) == 0
}

// link returns the link header for frames that leave.
func (p *pass) link() [linkRoom]byte { return [linkRoom]byte(p.out[len(p.out)-linkRoom:]) }

// finish marks f to be sent. Its IP header has moved by shift, and its packet is length bytes long.
func (p *pass) finish(f *pktio.Frame, out pktio.Port, shift, length int) {
	f.Shift, f.Len, f.Out = int16(p.inLen+shift-p.outLen), uint16(p.outLen+length), out
}

// from readies p for frames of a family from a link.
func (p *pass) from(l *link, v6 bool) {
	p.in, p.inLen = &l.patterns[family(v6)], l.headerLen()
}

// to readies p to send packets of a family to a link's gateway, and reports whether that is known.
func (p *pass) to(l *link, v6 bool) bool {
	h, gateway := header.IP{V6: v6}, l.nextHop(family(v6))
	p.outLen = l.headerLen()
	start := len(p.out) - p.outLen
	header.AppendEthernet(p.out[start:start], gateway, l.mac, l.vlan, h.EtherType())
	return gateway != 0
}

// fast forwards what it can of frames, and returns how many that is.
func (e *Engine) fast(frames []pktio.Frame, from pktio.Port) (done int) {
	e.pass.frames = frames
	for use, again := e.loops, true; again; use, again = &portable, e.pass.doubted {
		if e.pass.doubted = false; from&pktio.Internet != 0 {
			done += e.fastDown(use)
		}
		if from&pktio.Access != 0 {
			done += e.fastUp(use)
		}
	}
	e.tally.forwarded += uint64(done)
	return done
}

func (e *Engine) fastDown(use *loops) (done int) {
	p, in, out, carriers := &e.pass, &e.setup.links[pktio.Internet], &e.setup.links[pktio.Access], e.setup.carriers
	var queries []rules.Query
	rewrite := func(c carrier, loop func(*Engine, []rules.Query, carrier) int) {
		if carriers&c != 0 && p.to(out, c.outer6()) {
			done += loop(e, queries, c)
		}
	}
	if carriers&(translated|fourInSix|fourInFour) != 0 {
		p.from(in, false)
		queries = e.resolve(use.admit4(e, 0), false)
		rewrite(translated, use.translateTo6)
		rewrite(fourInSix, use.wrapIn6)
		rewrite(fourInFour, use.wrapIn4)
	}
	if carriers&(sixInFour|sixInSix) != 0 && done < len(p.frames) {
		p.from(in, true)
		queries = e.resolve(use.admit6(e, 0), true)
		rewrite(sixInSix, use.wrapIn6)
		rewrite(sixInFour, use.wrapIn4)
	}
	return done
}

func (e *Engine) fastUp(use *loops) (done int) {
	p, in, out, carriers := &e.pass, &e.setup.links[pktio.Access], &e.setup.links[pktio.Internet], e.setup.carriers
	if carriers&translated != 0 && p.to(out, false) {
		p.from(in, true)
		shift, stamped := e.setup.table.Stamp()
		n := use.admitTranslated(e, int(shift))
		if !stamped {
			e.setup.table.GuessAll(e.queries[:n])
		}
		done += use.translateTo4(e, e.resolve(n, false), translated)
	}
	for c := fourInSix; c <= sixInSix && done < len(p.frames); c <<= 1 {
		if carriers&c == 0 || !p.to(out, c.inner6()) {
			continue
		}
		admit, unwrap, outerLen := use.admit4, use.unwrapFrom4, header.IPv4Len
		if c.inner6() {
			admit = use.admit6
		}
		if c.outer6() {
			unwrap, outerLen = use.unwrapFrom6, header.IPv6Len
		}
		p.from(in, c.outer6())
		done += unwrap(e, e.resolve(admit(e, outerLen), c.inner6()), c)
	}
	return done
}

func (c carrier) inner6() bool { return c&(sixInFour|sixInSix) != 0 }
func (c carrier) outer6() bool { return c&(sixInFour|fourInFour) == 0 }

// resolve answers the first n queries, and returns those that stay on the fast path.
func (e *Engine) resolve(n int, v6 bool) []rules.Query {
	queries := e.queries[:n]
	if v6 {
		e.setup.table.Resolve6(queries)
	} else {
		e.setup.table.Resolve(queries)
	}
	if e.watch != nil {
		return e.watch.divert(e, queries)
	}
	return queries
}
