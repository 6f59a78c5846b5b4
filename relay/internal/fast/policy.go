package fast

import (
	"softwired/internal/sys/lanes"
	"softwired/pktio"
	"softwired/relay/internal/limit"
	"softwired/relay/internal/policy"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// droppable returns the lanes that the general path would surely drop for a policy, if that did not let them pass.
func (p *Path) droppable() lanes.Set {
	if p.v6 || p.tracer.On() {
		return 0
	}
	if p.side == pktio.Access {
		return ^(p.possible | p.errors | p.local)
	}
	return ^p.possible
}

// applyPolicy returns the lanes less those of blocked subscribers, and those that a filter keeps from leaving.
func (p *Path) applyPolicy(s lanes.Set) lanes.Set {
	if blocks := p.policy.Blocks; blocks != nil {
		var blocked lanes.Set
		for i := range blocks.Catch(s, &p.lookups.To, &p.scratch).All {
			if blocks.Holds(p.holder(i)) {
				blocked |= lanes.Only(i)
			}
		}
		p.dropAll(blocked&p.droppable(), verdict.Blocked)
		s &^= blocked
	}
	if set := p.policy.Sides[p.side]; set != nil {
		for rest := p.match(s, set); rest != 0; {
			filter := p.filter.At(rest.Lowest())
			its := lanes.Equal(rest, &p.filter, filter)
			rest &^= its
			s &^= its &^ p.applyFilter(its, int(filter))
		}
	}
	return s
}

func (p *Path) dropAll(s lanes.Set, v verdict.Verdict) {
	for _, i := range s.List(&p.list) {
		p.drop(i, v, int(p.account.At(i)))
	}
}

// match returns the lanes that a filter matches, and notes the first that does.
func (p *Path) match(s lanes.Set, set *policy.Set) (matched lanes.Set) {
	k := p.columns
	doubtful := s
	if !p.v6 {
		flows := policy.Flows{&k.ip4.src, &k.ip4.dst, &k.ports, &k.packet.proto}
		doubtful = set.Catch(s, &flows, &k.scratch) | s&p.possible
		matched = set.MatchProtocols(s&^doubtful, &k.packet.proto, &k.filter)
	}
	var flow policy.Flow
	for _, i := range doubtful.List(&p.list) {
		p.readFlow(&flow, i)
		if filter := set.Match(&flow); filter != policy.None {
			k.filter.Put(i, uint32(filter))
			matched |= lanes.Only(i)
		}
	}
	return matched
}

// readFlow sets flow to a lane's packet. A flow that was returned would be copied, which stalls on its own stores.
func (p *Path) readFlow(flow *policy.Flow, i lanes.Lane) {
	k := p.columns
	flow.Src = rules.Addr{Lo: uint64(k.ip4.src.At(i))}
	flow.Dst = rules.Addr{Lo: uint64(k.ip4.dst.At(i))}
	if p.v6 {
		flow.Src = rules.AddrAt(&k.ip6.src, i)
		flow.Dst = rules.AddrAt(&k.ip6.dst, i)
	}
	flow.Proto = uint8(k.packet.proto.At(i))
	flow.SrcPort = int(k.ports.At(i) >> 16)
	flow.DstPort = int(uint16(k.ports.At(i)))
	if p.later.Has(i) && !p.fib.Rules.IsShared(&k.lookups, i) { // no note is kept of its first
		flow.SrcPort, flow.DstPort = rules.NoPort, rules.NoPort
	}
}

// applyFilter returns those of a filter's lanes that may go on. The others are dropped, or left to the general path.
func (p *Path) applyFilter(s lanes.Set, filter int) lanes.Set {
	// The passes take frames out of order. So a burst in which a limit runs out goes to the general path.
	switch p.policy.Foresee(filter, len(p.burst.Frames), p.now) {
	case limit.AllPass:
		if p.policy.Filters[filter].Action != policy.Accept {
			s &^= p.possible &^ p.pairs
		}
		p.matched |= s
		return s
	case limit.NonePass:
		s &= p.droppable()
		p.policy.Count(filter, s.Len(), lanes.Total(s, &p.packet.length), false)
		p.dropAll(s, verdict.Filtered)
	}
	return 0
}

// countMatches counts the frames that a filter let pass, and that have left.
func (p *Path) countMatches() {
	for rest := p.matched & p.sent; rest != 0; {
		filter := p.filter.At(rest.Lowest())
		its := lanes.Equal(rest, &p.filter, filter)
		rest &^= its
		p.policy.Count(int(filter), its.Len()+(its&p.pairs).Len(), lanes.Total(its, &p.packet.length), true)
		p.policy.Spend(int(filter), its.Len(), p.now)
	}
}
