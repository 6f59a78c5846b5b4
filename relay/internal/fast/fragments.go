package fast

import (
	"time"
	"unsafe"

	"softwired/internal/sys/lanes"
	"softwired/pktio"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/fragment"
	"softwired/relay/internal/handoff"
	"softwired/relay/internal/header"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// Fragments of TCP and UDP are taken strictly in order, and once one is left to the general path, so are all after it.
// Thus the store sees them in the order that they came.

type fragmentState struct {
	store     *fragment.Store
	keepEarly Keeper
	place     fragment.Place
	stopped   bool // one of this pass was left
	hasJoined bool // a frame of this burst was added to the one before it
}

// A Keeper has a fragment wait for its first, or drops it. It counts the fragment, and returns the verdict.
type Keeper func(place *fragment.Place, packet header.IPv4, now time.Duration) verdict.Verdict

type fragmentSets struct {
	possible lanes.Set // all that may be fragments, or hold one, whether they are admitted or not
	pairs    lanes.Set // see join.go

	// Of those that are admitted:
	firsts, later, lasts lanes.Set
	next                 lanes.Set // each goes on where the lane before it ends
}

// noPorts is the guess for a fragment that has no note.
const noPorts = 1<<32 - 1

// admitFragments returns those of some fragments that are worth a lookup, and finds their ports. Some lanes start
// with a whole transport header.
func (p *Path) admitFragments(s, plain lanes.Set) lanes.Set {
	s &^= p.handOff(p.possible &^ p.pairs)
	if s == 0 || p.fragments.stopped {
		return 0
	}
	s = p.measureFragments(s)
	s &^= p.firsts &^ (plain &^ p.unsummed)
	s &= (p.possible &^ s &^ p.pairs).Before()
	p.firsts &= s
	p.later = s &^ p.firsts
	p.next = p.repeatKeys(s) & lanes.Follows(s, &p.offset, &p.end)
	for _, i := range p.later.List(&p.list) {
		ports := p.ports.At(i - 1)
		if !p.next.Has(i) || ports == noPorts {
			ports = p.guessPorts(i)
		}
		p.setPorts(i, ports)
		if ports != noPorts || p.side != pktio.Internet || !p.fib.Rules.Shared(p.ip4.dst.At(i)) {
			continue
		}
		if !p.keepEarly(i) {
			return s & lanes.Only(i).Before()
		}
		s &^= lanes.Only(i)
	}
	return s
}

// handOff marks those of some lanes that are fragments for another worker, and returns them.
func (p *Path) handOff(s lanes.Set) lanes.Set {
	if p.burst.Workers == 0 {
		return 0
	}
	for i := range s.All {
		if !handoff.Mark(p.burst, &p.frames[i]) {
			s &^= lanes.Only(i)
		}
	}
	p.possible &^= s
	return s
}

// measureFragments finds where each starts and ends, and returns those of TCP and UDP in which that makes sense.
func (p *Path) measureFragments(s lanes.Set) (sound lanes.Set) {
	k := p.columns
	hasShortID := p.carrier != fib.Translated
	tooFar := lanes.Splat(header.MaxLen - header.IPv4Len + 1)
	var firsts, lasts lanes.Set
	for v := range s.Vectors() {
		k := lanes.Slide(k, v)
		second, length, proto := k.ip4.second.V, k.packet.payload.V, k.packet.proto.V
		offset := second.And(lanes.Low(13)).ShiftAllLeft(3)
		end := offset.Add(length)
		isLast := lanes.Field(second, 13, 1).Equal(lanes.Of(0))

		ok := proto.Equal(lanes.Of(header.ProtoTCP)).Or(proto.Equal(lanes.Of(header.ProtoUDP)))
		ok = ok.And(length.Greater(lanes.Of(0)))
		ok = ok.And(isLast.Or(length.And(lanes.Of(7)).Equal(lanes.Of(0))))
		ok = ok.And(tooFar.Greater(end))
		sound |= lanes.SetOf(ok, v)
		firsts |= lanes.SetOf(offset.Equal(lanes.Of(0)), v)
		lasts |= lanes.SetOf(isLast, v)

		k.offset.V = offset
		k.end.V = lanes.Select(isLast, lanes.Low(32), end) // nothing goes on from the last
		if hasShortID {
			k.id.V = lanes.ShiftRight(second, lanes.Of(16))
		}
	}
	lanes.Done()
	p.firsts, p.lasts = firsts, lasts
	return s & sound
}

// repeatKeys returns the lanes that are of the same datagram as the lane before.
func (p *Path) repeatKeys(s lanes.Set) lanes.Set {
	k := p.columns
	same := lanes.Repeats(s, k.id.Quad()[:1]) & lanes.Repeats(s, k.packet.proto.Quad()[:1])
	if p.carrier == fib.Translated {
		return same & lanes.Repeats(s, k.outer6.src[:]) & lanes.Repeats(s, k.outer6.dst[:])
	}
	same &= lanes.Repeats(s, k.ip4.src.Quad()[:2])
	if p.side == pktio.Access {
		same &= lanes.Repeats(s, k.outer6.src[:])
	}
	return same
}

// find looks for a lane's datagram in the store.
func (p *Path) find(i lanes.Lane) *fragment.Place {
	k, place := p.columns, &p.fragments.place
	place.Src = rules.Addr{Lo: uint64(k.ip4.src.At(i))}
	place.Dst = rules.Addr{Lo: uint64(k.ip4.dst.At(i))}
	place.Tunnel = rules.Addr{}
	stage := fragment.Up
	switch p.carrier {
	case fib.Translated:
		place.Src = rules.AddrAt(&k.outer6.src, i)
		place.Dst = rules.AddrAt(&k.outer6.dst, i)
	case fib.FourInSix, fib.FourInFour:
		place.Tunnel = rules.AddrAt(&k.outer6.src, i)
	default:
		stage = fragment.Down
	}
	place.Rest = fragment.Rest(stage, uint8(k.packet.proto.At(i)), k.id.At(i))
	p.fragments.store.Find(place)
	return place
}

// guessPorts returns those of a later fragment's first, or noPorts. The guess is proved when the fragment is tracked.
func (p *Path) guessPorts(i lanes.Lane) uint32 {
	if earlier := p.firsts & lanes.Only(i).Before(); earlier != 0 {
		if firsts := lanes.Equal(earlier, &p.id, p.id.At(i)); firsts != 0 {
			return p.ports.At(firsts.Highest())
		}
	}
	src, dst := p.find(i).Ports()
	return uint32(src)<<16 | uint32(uint16(dst))
}

// keepEarly has a fragment that came ahead of its first wait for that. It returns false if it cannot, as when earlier
// fragments of the chunk have yet to reach the store.
func (p *Path) keepEarly(i lanes.Lane) bool {
	place := &p.fragments.place
	if p.possible.Lowest() != i || !place.Waits() || p.tracer.On() || !p.isFromInternet(place.Dst) {
		return false
	}
	p.discard(i, p.fragments.keepEarly(place, unsafe.Slice(at[byte](p, i, 0), p.packet.length.At(i)), p.now))
	p.possible &^= lanes.Only(i)
	return true
}

// trackFragments enters in the store the fragments among some lanes that are about to leave. It returns the lanes that
// now must.
func (p *Path) trackFragments(leaving lanes.Set) lanes.Set {
	for rest := p.possible; rest != 0; {
		tracked := p.track(rest.Lowest(), leaving)
		if tracked == 0 {
			p.fragments.stopped = true
			return leaving &^ rest
		}
		rest &^= tracked
	}
	return leaving
}

// track enters a lane, and perhaps some that follow it. It returns those that it entered.
func (p *Path) track(i lanes.Lane, leaving lanes.Set) lanes.Set {
	own := lanes.Only(i)
	switch {
	case leaving&own == 0:
		return 0
	case p.pairs&own != 0:
		return p.join(i)
	}
	// A datagram that is here whole and in order needs no note. The sum carries through all its lanes.
	chain := p.next | own
	run := chain &^ (chain + own)
	isWhole := p.firsts&own != 0 && p.lasts&run != 0 && run&^leaving == 0
	if isWhole && p.fragments.store.IsEmpty() {
		return run
	}
	store, place := p.fragments.store, p.find(i)
	ports, offset, length := p.ports.At(i), int(p.offset.At(i)), int(p.packet.payload.At(i))
	switch {
	case place.Known():
		src, dst := place.Ports()
		isAsGuessed := offset > 0 && src == int(ports>>16) && dst == int(uint16(ports))
		if !isAsGuessed || !store.Follow(place, offset, offset+length, p.lasts.Has(i)) {
			return 0
		}
	case isWhole:
		return run
	case !p.fib.Rules.IsShared(&p.lookups, i):
	case offset == 0:
		store.Begin(place, length, ports, p.holder(i), int(p.account.At(i)), p.now)
	default:
		return 0
	}
	return own
}

// foldIDs gives subscribers' fragments the identifications with which they leave, in ip4.
func (p *Path) foldIDs(s lanes.Set) {
	words := &p.ip4.second
	for _, i := range s.List(&p.list) {
		id := uint16(words.At(i) >> 16)
		switch {
		case p.next.Has(i) && s.Has(i-1):
			id = uint16(words.At(i-1) >> 16)
		case p.adjacency(i).RewriteIDs:
			id = p.fib.Rules.FoldIDOf(&p.lookups, i, id)
		}
		words.Put(i, uint32(id)<<16|words.At(i)&0xffff)
	}
}

// foldTunnelledIDs is foldIDs for headers whose checksum is not made anew.
func (p *Path) foldTunnelledIDs(s lanes.Set) {
	p.foldIDs(s)
	for _, i := range s.List(&p.list) {
		came, leaves := p.id.At(i), p.ip4.second.At(i)>>16
		if third := p.ip4.third.At(i); leaves != came {

			checksum := header.Adjusted(uint16(third), header.Sum(came), header.Sum(leaves))
			p.ip4.third.Put(i, third&^0xffff|uint32(checksum))
		}
	}
}
