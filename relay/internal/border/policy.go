package border

import (
	"softwired/pktio"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/header"
	"softwired/relay/internal/policy"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// applyPolicy applies the operator's policy to p, which is as the internet sees it, and is known to be from or
// to a subscriber.
func (r *Router) applyPolicy(p *header.Packet, subscriber rules.Addr) verdict.Verdict {
	state := &r.state
	if r.policy.Blocks.Holds(subscriber) {
		return verdict.Blocked
	}
	if p.LacksUpperHeader() {
		return verdict.Truncated // no filter, here or further on, could see what it is
	}
	set := r.policy.Sides[state.port]
	if set == nil {
		return verdict.OK
	}
	flow := r.flowOf(p)
	filter := set.Match(&flow)
	if filter == policy.None {
		return verdict.OK
	}
	passes := state.followsFirst || r.policy.Passes(filter, r.now)
	r.policy.Count(filter, state.frames, p.Size(), passes)
	state.filter = filter + 1
	if !passes {
		return verdict.Filtered
	}
	return verdict.OK
}

func (r *Router) flowOf(p *header.Packet) policy.Flow {
	flow := policy.Flow{Src: p.Src, Dst: p.Dst, Proto: p.Proto, SrcPort: r.state.srcPort, DstPort: r.state.dstPort}
	if p.Offset == 0 {
		flow.SrcPort, flow.DstPort = p.Ports()
	}
	if p.Nested && p.Offset == 0 {
		flow.Proto, flow.SrcPort, flow.DstPort, _ = p.Upper()
	}
	return flow
}

// countLaterFragment counts a later fragment for the filter that dropped its first. It may not be translated yet.
func (r *Router) countLaterFragment(p *header.Packet) {
	state := &r.state
	flow := r.flowOf(p)
	flow.Src, flow.Dst = state.remote, state.inner
	if state.port == pktio.Access {
		flow.Src, flow.Dst = state.inner, state.remote
	}
	if set := r.policy.Sides[state.port]; set != nil {
		state.filter = set.Match(&flow) + 1
		if state.filter > 0 {
			r.policy.Count(state.filter-1, state.frames, header.IPv4Len+p.PayloadLen, false)
		}
	}
}

// chooseMarks notes the DSCP and the flow label that p is to leave with, if its domain sets any.
func (r *Router) chooseMarks(p *header.Packet, via *fib.Adjacency) {
	r.state.marks = via.Marks
	if via.Marks.Labels {
		flow := r.flowOf(p)
		flow.Proto = p.Proto // later fragments show no more
		r.state.label = flow.Label(p.IsFragment() || r.state.largestFragment > 0)
	}
}
