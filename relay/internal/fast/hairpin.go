package fast

import (
	"softwired/pktio"
	"softwired/relay/internal/count"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/header"
	"softwired/relay/internal/xlat"
	"softwired/rules"
)

// hairpins are the packets of one pass that go from one subscriber to another. Their sources are proved.
type hairpins struct {
	n       int
	queries [pktio.MaxBurst]rules.Query // for their destinations
	sources [pktio.MaxBurst]struct{ ip, path, rule uint32 }
}

// add notes the packet that q proved, if it is TCP or UDP and its domain allows hairpins.
func (t *hairpins) add(q *rules.Query, via *fib.Adjacency, proto uint8, dst uint32, port uint16) {
	if via.Hairpin && !via.Explicit && isTCPOrUDP(proto) && q.Tag&tagFragment == 0 {
		to, from := &t.queries[uint8(t.n)], &t.sources[uint8(t.n)]
		to.Port = port
		to.Tag = q.Tag
		from.ip = q.IP
		to.IP = dst
		from.path = q.Path
		from.rule = q.Rule
		t.n++
	}
}

// forwardHairpins sends on the hairpins whose two subscribers both have the carrier c. Such a packet is IPv6
// before and after, so one header is written over the other.
func (p *Path) forwardHairpins(c fib.Carrier) (done int) {
	queries := p.hairpins.queries[:p.hairpins.n]
	p.fib.Rules.Resolve(queries)
	for i := range queries {
		q := &queries[i]
		source := p.hairpins.sources[uint8(i)]
		from := &p.fib.Adjacencies[source.path]
		to := &p.fib.Adjacencies[q.Path]
		f := p.frame(q)
		if to.Carrier != c || to.Explicit || to.Marks.Any() || p.policy.Blocks.Holds(q.To) {
			continue
		}
		if p.meter.Polices() && p.meter.IsBusy(p.meter.Subscriber(q, pktio.Internet), int(f.Len)) {
			continue
		}
		var length int
		if c == fib.Translated {
			length = p.hairpinTranslated(f, q, from, to, source.ip)
		} else {
			length = p.hairpinTunnelled(f, q, from, to)
		}
		if length > 0 {
			p.accounts[count.OfRule(source.rule, from.Account)].Up.Add(1, length)
			done++
		}
	}
	return done
}

// hairpinTranslated returns the length of the packet that leaves, or 0 if it left f alone.
func (p *Path) hairpinTranslated(f *pktio.Frame, q *rules.Query, from, to *fib.Adjacency, source uint32) int {
	w := at[translationWindow](f, p, -at6)
	first := word6(be.Uint64(w[at6:]))
	payload := w.payload(first.payloadLen())
	proto := first.next()
	length := header.IPv4Len + len(payload)
	df := 0
	if length > xlat.LargestWithoutDF {
		df = 1
	}
	if length > int(to.Longest[df]) || proto == header.ProtoUDP && header.UDP(payload).Checksum() == 0 {
		return 0
	}
	src := to.DMR.Embed(source)
	before := header.Addresses(header.ReadAddr6(w[at6+8:]), header.ReadAddr6(w[at6+24:]))
	xlat.Transport(payload, proto, len(payload), before, header.Addresses(src, q.To))
	clamp(payload, proto, from)
	clamp(payload, proto, to)
	start := newWord6(first.class(), len(payload), proto, first.hopLimit()-1)
	p.put6((*[atTransport]byte)(w[:]), start, src, q.To)
	p.finish(f, pktio.Access, 0, length+xlat.Growth)
	return length + xlat.Growth
}

// hairpinTunnelled gives a tunnel packet its new header. It returns the length that leaves, or 0 if it left f alone.
func (p *Path) hairpinTunnelled(f *pktio.Frame, q *rules.Query, from, to *fib.Adjacency) int {
	shift := 0
	if q.Tag&tagLimited != 0 {
		shift = limitLen
	}
	inner := at[innerPacket](f, p, shift+header.IPv6Len)
	length, tos := inner.read(false)
	if length > int(to.Longest[0]) || q.To == to.Relay {
		return 0
	}
	inner.decrementTTL(false)
	if from.MSS|to.MSS > 0 {
		inner.clamp(false, length, from)
		inner.clamp(false, length, to)
	}
	p.put6(at[[linkRoom + header.IPv6Len]byte](f, p, shift-linkRoom), outer6(false, tos, length), to.Relay, q.To)
	p.finish(f, pktio.Access, shift, length+header.IPv6Len)
	return length + header.IPv6Len
}
