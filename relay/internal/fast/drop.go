package fast

import (
	"softwired/pktio"
	"softwired/relay/internal/count"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/header"
	"softwired/relay/internal/recorder"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// These loops count the drops that floods are made of, as the general path would. They leave it any
// drop that is to be answered with an error.

// dropFrame counts a drop. The caller tells the flight recorder.
func (p *Path) dropFrame(i uint8, v verdict.Verdict, account int) {
	p.frames[i].Out = dropped
	p.counters.Outcomes[i] = v
	p.dropped++
	p.counters.Drop(v, account, 1)
}

// drop drops a frame that came from a side, and is as it came.
func (p *Path) drop(q *rules.Query, v verdict.Verdict, account int, from pktio.Port, whose recorder.Key) {
	p.dropFrame(uint8(q.Tag), v, account)
	if p.recorder.Count(whose, v, 1) {
		p.record(uint8(q.Tag), recorder.Report{Key: whose, From: from})
	}
}

// record completes the report of a frame that has just been dropped, and gives it to the flight recorder.
func (p *Path) record(i uint8, r recorder.Report) {
	r.Verdict = p.counters.Outcomes[i]
	r.Flows = header.ReadFlows(header.Ethernet(p.frames[i].Bytes()).Packet())
	p.recorder.Keep(p.fib.Rules, &r)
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
		miss := rules.ExcludedPort
		path := t.Rules.ExcludingPath(q)
		if path == 0 || q.Tag&tagPortless != 0 {
			m := t.Rules.Find(dst, queriedPort(q))
			miss, path = m.Miss, m.Path
		}
		if miss == rules.Found || miss == rules.Reserved || t.Links.Owns(dst) {
			continue
		}
		via := &t.Adjacencies[path]
		getsError := via.ICMPOnDrop || path == 0 && t.FirstICMPOnDrop != nil
		if !getsError && (p.inLink.Carries == pktio.Internet || p.isFromInternet(dst)) {
			// This is drop, written out since it is too long to be inlined.
			v := fib.DropFor[miss]
			p.dropFrame(uint8(q.Tag), v, count.OfRule(q.Rule, via.Account))
			if p.recorder.Count(recorder.Key(q.IP), v, 1) {
				p.record(uint8(q.Tag), recorder.Report{Key: recorder.Key(q.IP), From: pktio.Internet})
			}
		}
	}
}

// isFromInternet reports whether a packet for dst came from that side, on a link that may carry both.
func (p *Path) isFromInternet(dst rules.Addr) bool {
	return p.inLink.Carries == pktio.Internet || p.fib.SideOf(dst) == pktio.Internet
}

// needsCare are the tags of the packets from subscribers that only the general path drops.
const needsCare = tagPortless | tagNotRemote | tagFragment | tagPair | tagError

// dropSpoofed drops the packets that came over IPv6 from another than the holder of their source.
func (p *Path) dropSpoofed(queries []rules.Query, c fib.Carrier) {
	t := p.fib
	if _, fixed := t.Rules.IPv4Position(); c == fib.Translated && !fixed {
		return // another rule than the first may have proved the source
	}
	for i := range queries {
		q := &queries[i]
		f := p.frame(q)
		if f.Out != pktio.Nowhere || q.Tag&needsCare != 0 {
			continue
		}
		outer := at[tunnel6](f, p, 0)
		src := header.ReadAddr6(outer[8:])
		switch {
		case q.Path != 0 && src == q.To: // it is the holder
		case c == fib.Translated && q.Path != 0 && t.Rules.IsInRuleOf(q, src):
			if via := &t.Adjacencies[q.Path]; dropsInSilence(via, header.ReadAddr6(outer[24:])) {
				p.dropFrame(uint8(q.Tag), verdict.SpoofedSource, count.OfRule(q.Rule, via.Account))
				if p.recorder.Count(recorder.Sender(src), verdict.SpoofedSource, 1) {
					p.record(uint8(q.Tag), recorder.Report{Key: recorder.Sender(src), From: pktio.Access})
				}
			}
		case src.Is4() || src.Martian():
		case c == fib.Translated:
			p.dropTranslated(q, src, header.ReadAddr6(outer[24:]))
		default:
			p.dropTunnelled(q, outer, c)
		}
	}
}

// dropsInSilence reports whether a packet for dst was meant to be translated by via, which sends no error about it.
func dropsInSilence(via *fib.Adjacency, dst rules.Addr) bool {
	return via.Upward == fib.Translated && !via.Explicit && !via.ICMPOnDrop && via.DMR.Contains(dst)
}

// dropTranslated drops a packet whose source failed its proof, if it was meant to be translated.
func (p *Path) dropTranslated(q *rules.Query, src, dst rules.Addr) {
	v := verdict.SpoofedSource
	m := p.fib.Rules.Sender(src)
	if m.Path == 0 {
		v = verdict.NoRule
		m.Path = p.fib.Rules.Endpoint(dst)
	}
	if dropsInSilence(&p.fib.Adjacencies[m.Path], dst) {
		p.drop(q, v, p.fib.Account(&m), pktio.Access, recorder.Sender(src))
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
		p.drop(q, v, count.OfRule(q.Rule, via.Account), pktio.Access, recorder.Sender(header.ReadAddr6(outer[8:])))
	}
}
