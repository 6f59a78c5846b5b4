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
	p.frame(q).Out, p.counters.Outcomes[uint8(q.Tag)] = dropped, v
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
		dst := rules.Addr{Lo: uint64(q.IP)}
		if q.Path != 0 || q.Tag&tagFragment != 0 {
			continue
		}
		m := t.Rules.Find(dst, queriedPort(q))
		via := &t.Adjacencies[m.Path]
		if m.Miss != rules.Found && m.Miss != rules.Reserved && !via.ICMPOnDrop && (m.Path != 0 || t.FirstICMPOnDrop == nil) && !t.Links.Owns(dst) &&
			(p.inLink.Carries == pktio.Internet || t.SideOf(dst) == pktio.Internet) {
			p.drop(q, fib.DropFor[m.Miss], t.Account(&m))
		}
	}
}

// dropSpoofed drops the packets that came over IPv6 from another than the holder of their source.
func (p *Path) dropSpoofed(queries []rules.Query, c fib.Carrier) {
	t := p.fib
	if _, fixed := t.Rules.Stamp(); c == fib.Translated && !fixed {
		return // another rule than the first may have proved the source
	}
	for i := range queries {
		q := &queries[i]
		f := p.frame(q)
		outer := at[tunnel6](f, p, 0)
		src := header.ReadAddr6(outer[8:])
		if f.Out != pktio.Nowhere || q.Path != 0 && src == q.To || q.Tag&(tagPortless|tagNotRemote|tagFragment|tagPair) != 0 || src.Is4() || src.Martian() {
			continue
		}
		v, via := verdict.SpoofedSource, &t.Adjacencies[q.Path]
		if c == fib.Translated {
			dst, m := header.ReadAddr6(outer[24:]), t.Rules.Sender(src)
			if m.Path == 0 {
				v, m.Path = verdict.NoRule, t.Rules.Endpoint(dst)
			}
			if via = &t.Adjacencies[m.Path]; via.Upward == c && !via.Explicit && !via.ICMPOnDrop && via.DMR.Contains(dst) {
				p.drop(q, v, t.Account(&m))
			}
			continue
		}
		if q.Path == 0 {
			m := t.Rules.Find(rules.Addr{Lo: uint64(q.IP)}, int(q.Port))
			v, via = fib.DropFor[m.Miss], &t.Adjacencies[m.Path]
		}
		if _, length := outer.open(q, via, false); length > 0 && via.Upward == c && !via.ICMPOnDrop {
			p.drop(q, v, count.OfRule(q.Rule, via.Account))
		}
	}
}
