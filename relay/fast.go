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

var be = binary.BigEndian

// A transport is what the fast path needs to know of a protocol. A table of them stands in for a
// branch between TCP and UDP, which real traffic would make unpredictable.
type transport struct {
	shortest uint16 // of the header; for any other protocol, more than fits a packet
	checksum uint8  // its offset
	syn      uint8  // TCPFlagSYN, if there are TCP flags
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
	frames []pktio.Frame
	mac    uint64 // the port's own
	// The 8 bytes that end 2 bytes into the IP header hold any VLAN tag, the type and the IP version.
	mask, want uint64
	inLen      int
	outLen     int
	out        [linkRoom]byte // ending at the IP header, so that tagged and untagged are one copy
}

const linkRoom = header.EthernetLen + header.VLANTagLen

// at returns the memory at an offset from the start of f's IP header. The fixed size of the result
// lets the compiler drop every bounds check; pktio promises that the memory is there.
func at[T any](f *pktio.Frame, p *pass, offset int) *T {
	return (*T)(unsafe.Add(f.Data, p.inLen+offset))
}

// accepts reports whether f is still undecided, and has the link header and IP version of the pass.
func (p *pass) accepts(f *pktio.Frame) bool {
	return f.Out == pktio.Nowhere && be.Uint64((*[8]byte)(f.Data)[:])>>16 == p.mac &&
		be.Uint64((*[8]byte)(unsafe.Add(f.Data, p.inLen-6))[:])&p.mask == p.want
}

// finish marks f to be sent. Its IP header has moved by shift, and its packet is length bytes long.
func (p *pass) finish(f *pktio.Frame, out pktio.Port, shift, length int) {
	f.Shift, f.Len, f.Out = int16(p.inLen+shift-p.outLen), uint16(p.outLen+length), out
}

// from readies p for frames of a family from a link.
func (p *pass) from(l *link, v6 bool) {
	p.mac, p.mask, p.want, p.inLen = uint64(l.mac), 0xffff_f000, header.TypeIPv4<<16|4<<12, header.EthernetLen
	if v6 {
		p.want = header.TypeIPv6<<16 | 6<<12
	}
	if l.vlan != 0 {
		p.mask, p.want, p.inLen = p.mask|0xffff_0fff<<32, p.want|(header.TypeVLAN<<16|uint64(l.vlan))<<32, linkRoom
	}
}

// to readies p to send packets of a family to a link's gateway, and reports whether that is known.
func (p *pass) to(l *link, v6 bool) bool {
	h, gateway := header.IP{V6: v6}, l.nextHop(family(v6))
	if p.outLen = header.EthernetLen; l.vlan != 0 {
		p.outLen = linkRoom
	}
	start := linkRoom - p.outLen
	header.AppendEthernet(p.out[start:start], gateway, l.mac, l.vlan, h.EtherType())
	return gateway != 0
}

// fast forwards what it can of frames, and returns how many that is.
func (e *Engine) fast(frames []pktio.Frame, from pktio.Port) (done int) {
	p := &e.pass
	p.frames = frames
	if from&pktio.Internet != 0 {
		done += e.fastDown(p)
	}
	if from&pktio.Access != 0 {
		done += e.fastUp(p)
	}
	e.tally.forwarded += uint64(done)
	return done
}

func (e *Engine) fastDown(p *pass) (done int) {
	in, out, uses := &e.setup.links[pktio.Internet], &e.setup.links[pktio.Access], e.setup.carriers
	if uses&(translated|fourInSix|fourInFour) != 0 {
		p.from(in, false)
		queries := e.resolve(e.admit4(p, 0), false)
		if uses&translated != 0 && p.to(out, true) {
			done += e.translateTo6(p, queries)
		}
		if uses&fourInSix != 0 && p.to(out, true) {
			done += e.wrapIn6(p, queries, fourInSix)
		}
		if uses&fourInFour != 0 && p.to(out, false) {
			done += e.wrapIn4(p, queries, fourInFour)
		}
	}
	if uses&(sixInFour|sixInSix) != 0 && done < len(p.frames) {
		p.from(in, true)
		queries := e.resolve(e.admit6(p, 0), true)
		if uses&sixInSix != 0 && p.to(out, true) {
			done += e.wrapIn6(p, queries, sixInSix)
		}
		if uses&sixInFour != 0 && p.to(out, false) {
			done += e.wrapIn4(p, queries, sixInFour)
		}
	}
	return done
}

func (e *Engine) fastUp(p *pass) (done int) {
	in, out, uses := &e.setup.links[pktio.Access], &e.setup.links[pktio.Internet], e.setup.carriers
	if uses&translated != 0 && p.to(out, false) {
		p.from(in, true)
		done += e.translateTo4(p, e.resolve(e.admitTranslated(p), false))
	}
	for c := fourInSix; c <= sixInSix && done < len(p.frames); c <<= 1 {
		if uses&c == 0 || !p.to(out, c.inner6()) {
			continue
		}
		admit, unwrap, outerLen := (*Engine).admit4, (*Engine).unwrapFrom4, header.IPv4Len
		if c.inner6() {
			admit = (*Engine).admit6
		}
		if c.outer6() {
			unwrap, outerLen = (*Engine).unwrapFrom6, header.IPv6Len
		}
		p.from(in, c.outer6())
		done += unwrap(e, p, e.resolve(admit(e, p, outerLen), c.inner6()), c)
	}
	return done
}

func (c carrier) inner6() bool { return c&(sixInFour|sixInSix) != 0 }
func (c carrier) outer6() bool { return c&(sixInFour|fourInFour) == 0 }

func (e *Engine) resolve(queries []rules.Query, v6 bool) []rules.Query {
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
