package fast

import (
	"softwired/pktio"
	"softwired/relay/internal/count"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/header"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// These loops count the drops that floods are made of, as the general path would. They leave it any
// drop that is to be answered with an error.

func (p *Path) drop(q *rules.Query, v verdict.Verdict, account int) {
	p.dropFrame(uint8(q.Tag), v, account)
}

func (p *Path) dropFrame(i uint8, v verdict.Verdict, account int) {
	p.frames[i].Out = dropped
	p.counters.Outcomes[i] = v
	p.dropped++
	p.counters.Drop(v, account, 1)
}

// queriedPort returns the port that q asked about.
func queriedPort(q *rules.Query) int {
	if q.Tag&tagPortless != 0 {
		return rules.NoPort
	}
	return int(q.Port)
}

// dropUnheld drops the IPv4 packets for an address and port that nobody holds.
func (p *Path) dropUnheld(queries []rules.Query) {
	t := p.fib
	for i := range queries {
		q := &queries[i]
		if q.Path != 0 || q.Tag&tagFragment != 0 {
			continue
		}
		dst := rules.Addr{Lo: uint64(q.IP)}
		m := t.Rules.Find(dst, queriedPort(q))
		if m.Miss == rules.Found || m.Miss == rules.Reserved || t.Links.Owns(dst) {
			continue
		}
		getsError := t.Adjacencies[m.Path].ICMPOnDrop || m.Path == 0 && t.FirstICMPOnDrop != nil
		if p.isFromInternet(dst) && !getsError {
			p.drop(q, fib.DropFor[m.Miss], t.Account(&m))
		}
	}
}

// isFromInternet reports whether a packet for dst came from that side, on a link that may carry both.
func (p *Path) isFromInternet(dst rules.Addr) bool {
	return p.inLink.Carries == pktio.Internet || p.fib.SideOf(dst) == pktio.Internet
}

// dropSpoofed drops the packets that came over IPv6 from another than the holder of their source.
func (p *Path) dropSpoofed(queries []rules.Query, c fib.Carrier) {
	const needsCare = tagPortless | tagNotRemote | tagFragment | tagPair | tagError
	if _, fixed := p.fib.Rules.IPv4Position(); c == fib.Translated && !fixed {
		return // another rule than the first may have proved the source
	}
	for i := range queries {
		q := &queries[i]
		f := p.frame(q)
		if f.Out != pktio.Nowhere || q.Tag&needsCare != 0 {
			continue
		}
		outer := at[tunnel6](f, p, 0)
		src := header.IPv6(outer[:]).Src()
		isHolder := q.Path != 0 && src == q.To
		switch {
		case isHolder || src.Is4() || src.Martian():
		case c == fib.Translated:
			p.dropTranslated(q, src, header.IPv6(outer[:]).Dst())
		default:
			p.dropTunnelled(q, outer, c)
		}
	}
}

// dropTranslated drops a packet whose source failed its proof, if it was meant to be translated.
func (p *Path) dropTranslated(q *rules.Query, src, dst rules.Addr) {
	v := verdict.SpoofedSource
	m := p.fib.Rules.Sender(src)
	if m.Path == 0 {
		v = verdict.NoRule
		m.Path = p.fib.Rules.Endpoint(dst)
	}
	via := &p.fib.Adjacencies[m.Path]
	if via.Upward == fib.Translated && !via.Explicit && !via.ICMPOnDrop && via.DMR.Contains(dst) {
		p.drop(q, v, p.fib.Account(&m))
	}
}

// dropTunnelled drops a tunnel packet whose source failed its proof, if nothing else is wrong with it.
func (p *Path) dropTunnelled(q *rules.Query, outer *tunnel6, c fib.Carrier) {
	v := verdict.SpoofedSource
	via := &p.fib.Adjacencies[q.Path]
	if q.Path == 0 {
		m := p.fib.Rules.Find(rules.Addr{Lo: uint64(q.IP)}, int(q.Port))
		v = fib.DropFor[m.Miss]
		via = &p.fib.Adjacencies[m.Path]
	}
	if _, length := outer.open(q, via, false); length > 0 && via.Upward == c && !via.ICMPOnDrop {
		p.drop(q, v, count.OfRule(q.Rule, via.Account))
	}
}
