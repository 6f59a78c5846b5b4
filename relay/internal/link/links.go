package link

import (
	"cmp"
	"math/bits"
	"time"

	"softwired/pktio"
	"softwired/relay/internal/header"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// Links are all of a relay's links.
type Links struct {
	All []Link
	MTU [pktio.Access + 1]int // the least of each side's

	sets    [(pktio.Internet | pktio.Access) + 1]pktio.LinkSet
	own     [2][]rules.Addr
	uplinks [pktio.Access + 1][2][]uplink // by side and family
}

type uplink struct {
	link *Link
	hop  *nextHop
}

// New returns the links. What previous, if not nil, learned of the same ones is kept.
func New(configs []Config, previous *Links) Links {
	all := Links{All: make([]Link, len(configs))}
	for i := range configs {
		var earlier *Link
		if previous != nil && i < len(previous.All) {
			earlier = &previous.All[i]
		}
		l := &all.All[i]
		*l = newLink(i+1, &configs[i], earlier)
		for f, a := range l.Addr {
			if a != (rules.Addr{}) {
				all.own[f] = append(all.own[f], a)
			}
		}
		all.sets[pktio.Internet|pktio.Access] |= 1 << l.Number
		for side := pktio.Internet; side <= pktio.Access; side++ {
			if l.Carries&side != 0 {
				all.addUplinks(side, l)
			}
		}
	}
	return all
}

func (all *Links) addUplinks(side pktio.Port, l *Link) {
	all.sets[side] |= 1 << l.Number
	all.MTU[side] = min(cmp.Or(all.MTU[side], l.MTU), l.MTU)
	for f, hops := range l.via {
		for _, hop := range hops {
			all.uplinks[side][f] = append(all.uplinks[side][f], uplink{l, hop})
		}
	}
}

// Of returns the links that carry a side, or with both, either.
func (all *Links) Of(side pktio.Port) pktio.LinkSet {
	return all.sets[side&(pktio.Internet|pktio.Access)]
}

// First returns the link of a set that has the lowest number.
func (all *Links) First(set pktio.LinkSet) *Link {
	return &all.All[bits.TrailingZeros32(uint32(set))-1]
}

// Address returns the first address of a family that the relay has on a side.
func (all *Links) Address(side pktio.Port, family int) (a rules.Addr) {
	for set := all.Of(side); set != 0; set &= set - 1 {
		a = cmp.Or(a, all.First(set).Addr[family])
	}
	return a
}

// Owns reports whether a is the address of any link.
func (all *Links) Owns(a rules.Addr) bool {
	for _, own := range all.own[header.Family(!a.Is4())] {
		if a == own {
			return true
		}
	}
	return false
}

// Match returns the link of a set that a frame is for. If there is none, it says why, and returns the nearest.
func (all *Links) Match(set pktio.LinkSet, frame header.Ethernet) (*Link, verdict.Verdict) {
	nearest := all.First(set)
	v := verdict.WrongVLAN
	if frame.HasOtherTag() {
		return nearest, v
	}
	vlan := frame.VLAN()
	dst := frame.Dst()
	for ; set != 0; set &= set - 1 {
		switch l := all.First(set); {
		case l.VLAN != vlan:
		case l.MAC == dst || dst.IsGroup():
			return l, verdict.OK
		default:
			nearest = l
			v = verdict.WrongMAC
		}
	}
	return nearest, v
}

// MaxExits is room for the exits of any relay that a config can describe.
const MaxExits = 8 * pktio.MaxLinks

// An Exit is a link, and a station on it.
type Exit struct {
	*Link
	To header.MAC
}

// Exits appends to list the best ways out to a side, for packets of a family that came on a link: its own
// live next hops, or else the live ones of all links. With none alive, a MAC that was once known is
// better than a drop.
func (all *Links) Exits(list []Exit, side pktio.Port, v6 bool, came *Link, now time.Duration) []Exit {
	const unknown, down, silent, alive, near = 0, 1, 2, 3, 4
	best := down
	for _, w := range all.uplinks[side][header.Family(v6)] {
		rank := alive
		mac := w.hop.MAC()
		switch {
		case mac == 0:
			rank = unknown
		case w.link.down.Load():
			rank = down
		case !w.hop.Alive(now):
			rank = silent
		case w.link == came:
			rank = near
		}
		if rank > best {
			best = rank
			list = list[:0]
		}
		if rank == best {
			list = append(list, Exit{w.link, mac})
		}
	}
	return list
}

// Pick chooses among exits by the addresses of a packet, so that a flow and a datagram stay together.
func Pick(exits []Exit, packet []byte) Exit {
	if len(exits) == 1 {
		return exits[0]
	}
	src := header.IPv4(packet).Src()
	dst := header.IPv4(packet).Dst()
	if header.IsIPv6(packet) {
		src = header.IPv6(packet).Src()
		dst = header.IPv6(packet).Dst()
	}
	const golden = 0x9e3779b97f4a7c15
	h := (src.Hi ^ bits.RotateLeft64(src.Lo*golden, 32) ^ dst.Lo) * golden
	at, _ := bits.Mul64((h^h>>29^dst.Hi)*golden, uint64(len(exits)))
	return exits[at]
}
