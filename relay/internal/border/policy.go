package border

import (
	"softwired/pktio"
	"softwired/relay/internal/header"
	"softwired/relay/internal/policy"
	"softwired/relay/internal/route"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// screen applies the operator's policy to p, which is as the internet sees it, and is known to be from or to a subscriber.
func (r *Router) screen(p *header.Packet, subscriber rules.Addr) verdict.Verdict {
	j := &r.job
	if r.policy.Blocks.Holds(subscriber) {
		return verdict.Blocked
	}
	set := r.policy.Sides[j.port]
	if set == nil {
		return verdict.OK
	}
	flow := r.flowOf(p)
	filter := set.Match(&flow)
	if filter == policy.None {
		return verdict.OK
	}
	passes := j.follows || r.policy.Passes(filter, r.now)
	r.policy.Count(filter, j.frames, p.Size(), passes)
	if j.filter = filter + 1; !passes {
		return verdict.Filtered
	}
	return verdict.OK
}

func (r *Router) flowOf(p *header.Packet) policy.Flow {
	flow := policy.Flow{Src: p.Src, Dst: p.Dst, Proto: p.Proto, SrcPort: r.job.srcPort, DstPort: r.job.dstPort}
	if p.Offset == 0 {
		flow.SrcPort, flow.DstPort = p.Ports()
	}
	return flow
}

// countFollower counts a later fragment for the filter that dropped its first. It may not be translated yet.
func (r *Router) countFollower(p *header.Packet) {
	j, flow := &r.job, r.flowOf(p)
	if flow.Src, flow.Dst = j.remote, j.inner; j.port == pktio.Access {
		flow.Src, flow.Dst = j.inner, j.remote
	}
	if set := r.policy.Sides[j.port]; set != nil {
		if j.filter = set.Match(&flow) + 1; j.filter > 0 {
			r.policy.Count(j.filter-1, j.frames, header.IPv4Len+p.PayloadLen, false)
		}
	}
}

// mark has what p becomes marked as the route's domain asks.
func (r *Router) mark(p *header.Packet, via *route.Route) {
	if r.job.marks = via.Marks; via.Marks.Labels {
		flow := r.flowOf(p)
		r.job.label = flow.Label(p.IsFragment() || r.job.cut > 0)
	}
}
