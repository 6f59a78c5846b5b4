package fast

import (
	"softwired/pktio"
	"softwired/relay/internal/count"
	"softwired/relay/internal/header"
	"softwired/relay/internal/route"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// These loops count the drops that floods are made of, as the general path would. They leave it any
// drop that is to be answered with an error.

func (p *Path) drop(q *rules.Query, v verdict.Verdict, account int) {
	p.frame(q).Out, p.tally.Outcomes[uint8(q.Tag)] = dropped, v
	p.dropped++
	p.tally.Drop(v, account, 1)
}

// portOf returns the port that q asked about.
func portOf(q *rules.Query) int {
	if q.Tag&tagPortless != 0 {
		return rules.NoPort
	}
	return int(q.Port)
}

// refuseDown drops the IPv4 packets for an address and port that nobody holds.
func (p *Path) refuseDown(queries []rules.Query) {
	t := p.table
	for i := range queries {
		q := &queries[i]
		dst := rules.Addr{Lo: uint64(q.IP)}
		if q.Path != 0 || q.Tag&tagFragment != 0 {
			continue
		}
		m := t.Rules.Find(dst, portOf(q))
		r := &t.Routes[m.Path]
		if m.Miss != rules.Found && m.Miss != rules.Reserved && !r.ICMPOnDrop && (m.Path != 0 || t.Answerer == nil) && !t.Links.Owns(dst) &&
			(p.came.Carries == pktio.Internet || t.SideOf(dst) == pktio.Internet) {
			p.drop(q, route.Refusals[m.Miss], t.Account(&m))
		}
	}
}

// refuseUp drops the packets that came over IPv6 from another than the holder of their source.
func (p *Path) refuseUp(queries []rules.Query, c route.Carrier) {
	t := p.table
	if _, fixed := t.Rules.Stamp(); c == route.Translated && !fixed {
		return // another rule than the first may have proved the source
	}
	for i := range queries {
		q := &queries[i]
		f := p.frame(q)
		outer := at[tunnel6](f, p, 0)
		src := header.ReadAddr6(outer[8:])
		if f.Out != pktio.Nowhere || q.Path != 0 && src == q.To || q.Tag&(tagPortless|tagInward|tagFragment|tagPair) != 0 || src.Is4() || src.Martian() {
			continue
		}
		v, r := verdict.SpoofedSource, &t.Routes[q.Path]
		if c == route.Translated {
			dst, m := header.ReadAddr6(outer[24:]), t.Rules.Sender(src)
			if m.Path == 0 {
				v, m.Path = verdict.NoRule, t.Rules.Endpoint(dst)
			}
			if r = &t.Routes[m.Path]; r.Upward == c && !r.Explicit && !r.ICMPOnDrop && r.DMR.Contains(dst) {
				p.drop(q, v, t.Account(&m))
			}
			continue
		}
		if q.Path == 0 {
			m := t.Rules.Find(rules.Addr{Lo: uint64(q.IP)}, int(q.Port))
			v, r = route.Refusals[m.Miss], &t.Routes[m.Path]
		}
		if _, length := outer.open(q, r, false); length > 0 && r.Upward == c && !r.ICMPOnDrop {
			p.drop(q, v, count.OfRule(q.Rule, r.Account))
		}
	}
}
