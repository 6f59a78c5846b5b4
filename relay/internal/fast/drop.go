package fast

import (
	"softwired/internal/sys/lanes"
	"softwired/pktio"
	"softwired/relay/internal/count"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// These count the drops that floods are made of, as the general path would. They leave it any
// drop that is to be answered with an error.

func (p *Path) drop(i lanes.Lane, v verdict.Verdict, account int) {
	p.discard(i, v)
	p.counters.Drop(v, account, 1)
}

// discard is drop for a frame that is counted elsewhere.
func (p *Path) discard(i lanes.Lane, v verdict.Verdict) {
	p.frames[i].Out = dropped
	p.counters.Outcomes[uint8(p.first)+i] = v
	p.decided++
}

// dropUnheld drops the IPv4 packets for an address and port that nobody holds.
func (p *Path) dropUnheld(s lanes.Set) {
	t, l := p.fib, &p.lookups
	for _, i := range s.List(&p.list) {
		dst := rules.Addr{Lo: uint64(l.IP.At(i))}
		miss := t.Rules.Miss(l, i)
		if p.portless.Has(i) {
			miss = t.Rules.Find(dst, rules.NoPort).Miss
		}
		via := p.adjacency(i)
		getsError := via.ICMPOnDrop || miss == rules.NoRule && t.FirstICMPOnDrop != nil
		if miss == rules.Found || miss == rules.Reserved || getsError || t.Links.Owns(dst) {
			continue
		}
		if p.isFromInternet(dst) {
			p.drop(i, fib.DropFor[miss], count.OfRule(l.Rule.At(i), via.Account))
		}
	}
}

// isFromInternet reports whether a packet for dst came from that side, on a link that may carry both.
func (p *Path) isFromInternet(dst rules.Addr) bool {
	return p.inLink.Carries == pktio.Internet || p.fib.SideOf(dst) == pktio.Internet
}

// dropSpoofed drops the packets that came over IPv6 from another than the holder of their source. Some lanes have
// nothing else wrong with them.
func (p *Path) dropSpoofed(s, sound, found lanes.Set) {
	s &^= p.portless | p.possible | p.errors
	switch {
	case p.carrier == fib.FourInSix:
		s &= sound &^ p.local
	case p.carrier != fib.Translated || !p.fib.Rules.HasOneGuess(): // another rule may prove the source
		return
	}
	for _, i := range s.List(&p.list) {
		src := rules.AddrAt(&p.outer6.src, i)
		switch {
		case src.Is4() || src.Martian():
		case p.carrier == fib.Translated:
			p.dropTranslated(i, src)
		case p.adjacency(i).ICMPOnDrop:
		case found.Has(i):
			p.drop(i, verdict.SpoofedSource, int(p.account.At(i)))
		default:
			p.drop(i, fib.DropFor[p.fib.Rules.Miss(&p.lookups, i)], int(p.account.At(i)))
		}
	}
}

// dropTranslated drops a packet whose source failed its proof, if it was meant to be translated.
func (p *Path) dropTranslated(i lanes.Lane, src rules.Addr) {
	dst := rules.AddrAt(&p.outer6.dst, i)
	v := verdict.SpoofedSource
	m := p.fib.Rules.Sender(src)
	if m.Path == 0 {
		v = verdict.NoRule
		m.Path = p.fib.Rules.Endpoint(dst)
	}
	via := &p.fib.Adjacencies[m.Path]
	if via.Upward == fib.Translated && !via.Explicit && !via.ICMPOnDrop && via.DMR.Contains(dst) {
		p.drop(i, v, p.fib.Account(&m))
	}
}
