package fast

import (
	"time"

	"softwired/internal/sys/lanes"
	"softwired/pktio"
	"softwired/relay/internal/count"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/header"
)

// Forward decides what it can of b's frames, and returns the indexes of the others.
func (p *Path) Forward(b *pktio.Burst, links pktio.LinkSet, now time.Duration) (left []uint8) {
	p.burst, p.now = b, now
	p.decided = 0
	forwarded := p.counters.Forwarded
	for ; links != 0 && lanes.IsUsable && p.hasUndecided(); links &= links - 1 {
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
	if p.decided == len(b.Frames) && p.counters.Forwarded-forwarded == uint64(p.decided) && !p.fragments.hasJoined {
		return nil
	}
	p.fragments.hasJoined = false
	// With no branch: which frames are left is not something a processor can guess.
	n := uint(0)
	for i := range b.Frames {
		out := b.Frames[i].Out
		p.left[n%pktio.MaxBurst] = uint8(i)
		b.Frames[i].Out = out &^ dropped
		if out == pktio.Nowhere {
			n++
		}
	}
	return p.left[:n]
}

func (p *Path) hasUndecided() bool { return p.decided < len(p.burst.Frames) }

// The carriers, by what the internet sees.
const (
	carriersOf4 = fib.Translated | fib.FourInSix | fib.FourInFour
	carriersOf6 = fib.SixInFour | fib.SixInSix
)

func (p *Path) down() {
	p.findExits(pktio.Access)
	if p.fib.Carriers&carriersOf4 != 0 {
		p.run(pass{side: pktio.Internet})
	}
	if p.fib.Carriers&carriersOf6 != 0 {
		p.run(pass{side: pktio.Internet, v6: true})
	}
}

func (p *Path) up() {
	p.findExits(pktio.Internet)
	for c := fib.Translated; c <= fib.SixInSix; c <<= 1 {
		if p.fib.Carriers&c == 0 || !p.exit(pktio.Internet, c.Inner6()).isOpen() {
			continue
		}
		next := pass{side: pktio.Access, carrier: c, v6: c.Inner6(), start: header.IPv4Len}
		if c != fib.Translated && c.Outer6() {
			next.start = header.IPv6Len
		}
		p.run(next)
	}
}

func (p *Path) run(next pass) {
	p.pass = next
	p.fragments.stopped = false
	all := p.burst.Frames
	for first := 0; first < len(all) && p.hasUndecided(); first += lanes.Chunk {
		p.chunk = chunk{frames: all[first:min(first+lanes.Chunk, len(all))], first: first}
		if p.side == pktio.Internet {
			p.downChunk()
		} else {
			p.upChunk()
		}
		if p.matched != 0 {
			p.countMatches()
		}
	}
}

func (p *Path) downChunk() {
	admitted := p.accept(p.v6)
	if admitted == 0 {
		return
	}
	admitted = p.admit(admitted)
	found := p.resolve(admitted)
	if missed := admitted &^ found &^ p.possible; missed != 0 && !p.v6 && !p.tracer.On() {
		p.dropUnheld(missed)
	}
	p.readAdjacencies(found)
	passing := p.police(p.withoutTraced(found))

	carriers := p.fib.Carriers & carriersOf4
	if p.v6 {
		carriers = p.fib.Carriers & carriersOf6
	}
	firstExtra := len(p.burst.Extras)
	var leaving [fib.SixInSix + 1]lanes.Set
	var all lanes.Set
	for rest := carriers; rest != 0; rest &= rest - 1 {
		c := rest & -rest
		leaving[c] = p.checkDown(passing, c)
		all |= leaving[c]
	}
	all = p.trackFragments(all)
	for rest := carriers; rest != 0; rest &= rest - 1 {
		c := rest & -rest
		p.rewriteDown(leaving[c]&all, c, counted(pktio.Access))
	}
	if p.fib.Marks {
		p.writeMarks(firstExtra)
	}
}

// checkDown returns the lanes that can go down by a carrier. It sends those that take a way of their own.
func (p *Path) checkDown(s lanes.Set, c fib.Carrier) lanes.Set {
	if !p.exit(pktio.Access, c.Outer6()).isOpen() {
		return 0
	}
	s, fitting := p.carriedBy(s, c)
	if c == fib.Translated {
		for i := range (s & p.errors).All {
			p.errorTo6(i)
		}
		return p.summable(fitting &^ p.errors)
	}
	s = p.withFarEnds(s, c)
	if c == fib.FourInSix && s&^fitting != 0 {
		p.decrementTTLs(s)
		for i := range (s &^ fitting).All {
			p.wrapInTwo(i)
		}
	}
	return s & fitting
}

// carriedBy returns the lanes that have a carrier, and those of them that are not too long for it.
func (p *Path) carriedBy(s lanes.Set, c fib.Carrier) (its, fitting lanes.Set) {
	k, vias, spread := p.columns, &p.via.Columns, p.via.Mask()
	carrier := lanes.Of(uint8(c))
	growth := lanes.Of(uint8(c&fib.Translated) * header.FragmentLen)
	var long lanes.Set
	for v := range s.Vectors() {
		k, via := lanes.Slide(k, v), lanes.Slide(vias, v&spread)
		flags := k.ip4.second.V
		longest := lanes.Select(lanes.Of(0).Greater(flags.ShiftAllLeft(17)), via.Longest[1].V, via.Longest[0].V)
		length := k.packet.length.V.Add(growth.Masked(flags.And(lanes.Low(14)).Greater(lanes.Of(0))))
		its |= lanes.SetOf(via.Carrier.V.Equal(carrier), v)
		long |= lanes.SetOf(length.Greater(longest), v)
	}
	lanes.Done()
	s &= its
	fitting = s
	fitting &^= long
	return s, fitting
}

func (p *Path) rewriteDown(s lanes.Set, c fib.Carrier, direction uintptr) {
	switch {
	case s == 0:
		return
	case c == fib.Translated:
		if p.side == pktio.Internet {
			p.findChecksums(s)
		}
		p.translateTo6(s, direction)
	case c.Outer6():
		p.wrapIn6(s, direction)
	default:
		p.wrapIn4(s, direction)
	}
	if p.fib.Clamps {
		p.clamp(s, &p.lookups.Path)
	}
}

func (p *Path) upChunk() {
	accepted := p.accept(p.carrier.Outer6())
	if accepted == 0 {
		return
	}
	var admitted lanes.Set
	if p.carrier == fib.Translated {
		admitted = p.admitTranslated(accepted)
	} else {
		admitted = p.admit(p.admitTunnels(accepted))
	}
	found := p.resolve(admitted)
	p.readAdjacencies(admitted)
	var sound lanes.Set
	if p.carrier == fib.Translated {
		sound = p.translateHeaders(admitted)
	} else {
		sound = p.checkTunnels(admitted)
	}
	proved := lanes.Alike(found, &p.lookups.To, &p.outer6.src, anyVector)
	if spoofed := admitted &^ proved; spoofed != 0 && !p.tracer.On() {
		p.dropSpoofed(spoofed, sound, found)
	}
	passing := sound
	passing &= proved
	passing &^= p.tooLongForInternet(passing) &^ p.local
	passing = p.police(p.withoutTraced(passing))

	leaving := passing
	leaving &^= p.local
	p.rewriteUp(p.trackFragments(leaving))
	if hairpins := passing & p.local; hairpins != 0 && !p.tracer.On() {
		p.forwardHairpins(hairpins)
	}
}

// anyVector is the mask for an index into a column that is not spread.
const anyVector = lanes.Chunk/lanes.Width - 1

func (p *Path) tooLongForInternet(s lanes.Set) (long lanes.Set) {
	k := p.columns
	mtu := lanes.Splat(uint32(p.fib.Links.MTU[pktio.Internet]))
	for v := range s.Vectors() {
		k := lanes.Slide(k, v)
		long |= lanes.SetOf(k.packet.length.V.Greater(mtu), v)
	}
	lanes.Done()
	return long
}

func (p *Path) rewriteUp(s lanes.Set) {
	if p.carrier == fib.Translated {
		for i := range (s & p.errors).All {
			p.errorTo4(i)
		}
		s &^= p.errors
	}
	switch {
	case s == 0:
		return
	case p.carrier == fib.Translated:
		p.translateTo4(s)
	default:
		p.unwrap(s)
	}
	if p.fib.Clamps {
		p.clamp(s, &p.lookups.Path)
	}
}

// resolve returns the lanes whose subscriber's address, and port, somebody holds.
func (p *Path) resolve(s lanes.Set) lanes.Set {
	t, l := p.fib.Rules, &p.lookups
	if p.v6 {
		_, subscriber := p.ends6()
		return t.Resolve6(s, subscriber, l)
	}
	found := t.Resolve(s, l)
	for _, i := range (found & p.portless).List(&p.list) {
		if t.IsShared(l, i) {
			found &^= lanes.Only(i)
		}
	}
	return found
}

// readAdjacencies fills via, and finds each lane's account as count.OfRule does.
func (p *Path) readAdjacencies(s lanes.Set) {
	if s == 0 {
		return
	}
	p.readVia(s)
	k, vias, spread := p.columns, &p.via.Columns, p.via.Mask()
	for v := range s.Vectors() {
		k, via := lanes.Slide(k, v), lanes.Slide(vias, v&spread)
		rule := k.lookups.Rule.V
		hasOwn := lanes.ShiftRight(rule, lanes.Of(count.RuleBits)).Equal(lanes.Of(0))
		k.account.V = lanes.Select(hasOwn, rule.Add(lanes.Of(1)), via.Account.V)
	}
	lanes.Done()
}

func (p *Path) readVia(s lanes.Set) {
	lanes.Spread(s, &p.via, p.fib.Adjacencies, &p.lookups.Path)
}

// withoutTraced leaves to the general path the frames that a trace may want.
func (p *Path) withoutTraced(s lanes.Set) lanes.Set {
	if !p.tracer.On() {
		return s
	}
	for i := range s.All {
		ip := p.lookups.IP.At(i)
		if p.v6 {
			ip = 0
		}
		if p.tracer.Wants(p.fib, p.frames[i].Bytes(), ip, p.lookups.Answer(i)) {
			s &^= lanes.Only(i)
		}
	}
	return s
}

// police returns the lanes that the operator's filters, blocks and rates let go on.
func (p *Path) police(s lanes.Set) lanes.Set {
	if s != 0 && p.policy.AppliesTo(p.side) {
		s = p.applyPolicy(s)
	}
	if s != 0 && p.meter.IsOn(p.side) {
		s = p.applyMeter(s)
	}
	return s
}
