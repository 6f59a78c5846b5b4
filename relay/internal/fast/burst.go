package fast

import (
	"time"
	"unsafe"

	"softwired/pktio"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/handoff"
	"softwired/relay/internal/header"
	"softwired/rules"
)

const cacheLine = 64

// Forward decides what it can of b's frames, and returns the indexes of the others.
func (p *Path) Forward(b *pktio.Burst, links pktio.LinkSet, now time.Duration) (left []uint8) {
	frames := b.Frames
	p.burst, p.now = b, now
	p.ids = *p.sharedIDs
	p.frames = frames
	p.forwarded = 0
	p.dropped = 0
	for ; links != 0 && p.hasUndecided(); links &= links - 1 {
		p.inLink = p.fib.Links.First(links)
		p.spreads = false
		if p.inLink.Carries&pktio.Internet != 0 {
			p.down()
		}
		if p.inLink.Carries&pktio.Access != 0 {
			p.up()
		}
		if p.spreads {
			p.spreadOverExits()
		}
	}
	p.counters.Forwarded += uint64(p.forwarded)
	*p.sharedIDs = p.ids
	if p.forwarded == len(frames) {
		return nil
	}
	// With no branch: which frames are left is not something a processor can guess.
	n := uint(0)
	for i := range frames {
		out := frames[i].Out
		p.skipped[n%pktio.MaxBurst] = uint8(i)
		frames[i].Out = out &^ dropped
		if out == pktio.Nowhere {
			n++
		}
	}
	return p.skipped[:n]
}

func (p *Path) hasUndecided() bool { return p.forwarded+p.dropped < len(p.frames) }

func (p *Path) down() {
	const out = pktio.Access
	carriers := p.fib.Carriers
	p.secondLine = -cacheLine // the new header grows into the headroom
	for _, v6 := range [...]bool{false, true} {
		family := fib.Translated | fib.FourInSix | fib.FourInFour
		if v6 {
			family = fib.SixInFour | fib.SixInSix
		}
		if carriers&family == 0 || !p.hasUndecided() {
			continue
		}
		p.setIngress(v6)
		plain, other := p.admit(v6, 0)
		if p.policy.AppliesTo(pktio.Internet) {
			plain, other = p.applyPolicy(plain, other, flowPosition{side: pktio.Internet, v6: v6})
		}
		if p.meter.IsOn(pktio.Internet) {
			plain, other = p.applyMeter(plain, other, flowPosition{side: pktio.Internet, v6: v6})
		}
		if p.fib.Marks {
			p.chooseMarks(plain, other, v6)
		}
		done := 0
		for c := fib.Translated; c <= fib.SixInSix && len(plain) > 0; c <<= 1 {
			if carriers&family&c != 0 && p.setEgress(out, c.Outer6()) {
				done += loopFor(c, p.loops.translateTo6, p.loops.wrapIn6, p.loops.wrapIn4)(p, plain, c)
			}
		}
		p.clampSYNs(headerLen(v6))
		rest := p.unfinished(plain, other, done)
		mayDrop := !v6 && !p.tracer.On()
		if mayDrop {
			p.dropUnheld(rest[:len(rest)-len(other)])
		}
		done = 0
		for c := fib.Translated; c <= fib.SixInSix && len(rest) > 0 && p.hasUndecided(); c <<= 1 {
			if carriers&family&c != 0 && p.setEgress(out, c.Outer6()) {
				done += loopFor(c, (*Path).translateTo6, (*Path).wrapIn6, (*Path).wrapIn4)(p, rest, c)
			}
		}
		p.forwarded += done
		if mayDrop && p.hasUndecided() {
			p.dropUnheld(rest[len(rest)-len(other):])
		}
		if p.fib.Marks {
			p.writeMarks()
		}
		p.applyNotes()
	}
}

func (p *Path) up() {
	p.secondLine = cacheLine // the transport header lies beyond the first
	for c := fib.Translated; c <= fib.SixInSix && p.hasUndecided(); c <<= 1 {
		if p.fib.Carriers&c != 0 && p.setEgress(pktio.Internet, c.Inner6()) {
			p.upBy(c)
			p.applyNotes()
		}
	}
}

func (p *Path) upBy(c fib.Carrier) {
	var plain, other []rules.Query
	v := flowPosition{side: pktio.Access, v6: c.Inner6(), translated: c == fib.Translated}
	p.setIngress(c.Outer6())
	if v.translated {
		plain, other = p.admitSources()
	} else {
		v.outerLen = header.IPv4Len
		if c.Outer6() {
			v.outerLen = header.IPv6Len
		}
		plain, other = p.admit(v.v6, v.outerLen)
	}
	if p.policy.AppliesTo(pktio.Access) {
		plain, other = p.applyPolicy(plain, other, v)
	}
	if p.meter.IsOn(pktio.Access) {
		plain, other = p.applyMeter(plain, other, v)
	}
	done := 0
	if len(plain) > 0 {
		done = loopFor(c, p.loops.translateTo4, p.loops.unwrapFrom6, p.loops.unwrapFrom4)(p, plain, c)
	}
	p.clampSYNs(v.outerLen + headerLen(v.v6 || v.translated))
	rest := p.unfinished(plain, other, done)
	p.hairpins.n = 0
	done = loopFor(c, (*Path).translateTo4, (*Path).unwrapFrom6, (*Path).unwrapFrom4)(p, rest, c)
	p.forwarded += done
	if done == len(rest) || p.tracer.On() {
		return
	}
	if p.hairpins.n > 0 && p.setEgress(pktio.Access, true) {
		p.forwarded += p.forwardHairpins(c)
	}
	if done+p.hairpins.n < len(rest) && c&(fib.Translated|fib.FourInSix) != 0 {
		p.dropSpoofed(rest, c)
	}
}

func headerLen(v6 bool) int {
	if v6 {
		return header.IPv6Len
	}
	return header.IPv4Len
}

// clampSYNs lowers the MSS of the SYNs that the assembly has listed and sent. Their TCP headers were this far
// into their IP headers.
func (p *Path) clampSYNs(offset int) {
	queries := unsafe.Pointer(&p.queries)
	for _, address := range p.syns[:p.synCount] {
		q := (*rules.Query)(unsafe.Add(queries, address-uintptr(queries)))
		if f := p.frame(q); f.Out != pktio.Nowhere {
			const longest = 60
			length := min(uint(int(f.Shift)+int(f.Len)-p.inLen-offset), longest)
			header.TCP(at[[longest]byte](f, p, offset)[:length]).ClampMSS(p.fib.Adjacencies[q.Path].MSS)
		}
	}
	p.synCount = 0
}

// loopFor returns the loop for a carrier.
func loopFor(c fib.Carrier, translate, over6, over4 rewrite) rewrite {
	switch {
	case c == fib.Translated:
		return translate
	case c.Outer6():
		return over6
	}
	return over4
}

// admit returns the answered queries for the packets of a family that start outerLen bytes into the
// IP header: the plain ones, for the assembly, and the others.
func (p *Path) admit(v6 bool, outerLen int) (plain, other []rules.Query) {
	side := pktio.Internet
	if outerLen > 0 {
		side = pktio.Access
	}
	if v6 {
		if p.startAdmission(side) {
			p.plain = p.loops.admit6(p, outerLen)
		}
		p.handOff()
		queries := p.queries[:p.admit6(outerLen)]
		p.fib.Rules.Resolve6(queries)
		return p.split(queries)
	}
	if p.startAdmission(side) {
		p.plain = p.loops.admit4(p, outerLen)
	}
	p.handOff()
	return p.resolve(p.admit4(outerLen))
}

// admitSources returns the answered queries for translated packets from subscribers: the plain ones, and the others.
func (p *Path) admitSources() (plain, other []rules.Query) {
	shift, fixed := p.fib.Rules.IPv4Position()
	if p.startAdmission(pktio.Access) {
		p.plain = p.loops.admitTranslated(p, int(shift))
	}
	p.handOff()
	n, portless := p.admitTranslated(int(shift))
	if !fixed {
		p.fib.Rules.GuessAll(p.queries[:n])
	}
	return p.resolve(n, portless)
}

// startAdmission readies an admission. It reports whether there is assembly; if not, the Go loops get every frame.
func (p *Path) startAdmission(side pktio.Port) bool {
	p.fragments.admitted = 0
	p.fragments.tracked = 0
	p.fragments.last = nil
	p.fragments.mayBundle = !p.tracer.On() && !p.fib.Marks && !p.policy.AppliesTo(side) && !p.meter.IsOn(side)
	p.fragments.stopped = false
	p.plain, p.skippedCount = 0, 0
	if p.loops != nil {
		return true
	}
	for i := range p.frames {
		p.skipped[uint8(i)] = uint8(i)
	}
	p.skippedCount = len(p.frames)
	return false
}

// handOff keeps from the Go loops the fragments that are for another worker. The assembly takes no fragment, so
// plain packets pay nothing for this.
func (p *Path) handOff() {
	if p.burst.Workers > 0 {
		p.skippedCount = len(handoff.Filter(p.burst, p.skipped[:p.skippedCount]))
	}
}

// resolve answers the first n queries, of which some may be portless.
func (p *Path) resolve(n int, portless bool) (plain, other []rules.Query) {
	queries := p.queries[:n]
	p.fib.Rules.Resolve(queries)
	if portless {
		for i := range queries[p.plain:] {
			if q := &queries[p.plain+i]; q.Tag&tagPortless != 0 && p.fib.Rules.Shared(q.IP) {
				q.Path = 0
			}
		}
	}
	return p.split(queries)
}

// split parts the assembly's queries from the others, without those that a trace wants.
func (p *Path) split(queries []rules.Query) (plain, other []rules.Query) {
	plain, other = queries[:p.plain], queries[p.plain:]
	if p.tracer.On() {
		return p.tracer.Withhold(p.fib, p.frames, plain), p.tracer.Withhold(p.fib, p.frames, other)
	}
	return plain, other
}

// unfinished counts the plain frames that are done, and returns the queries for all that are not.
func (p *Path) unfinished(plain, other []rules.Query, done int) []rules.Query {
	p.forwarded += done
	if done == len(plain) {
		return other
	}
	n := len(plain)
	if done > 0 {
		n = 0
		for i := range plain {
			plain[n] = plain[i]
			if p.frame(&plain[i]).Out == pktio.Nowhere {
				n++
			}
		}
	}
	return append(plain[:n], other...)
}
