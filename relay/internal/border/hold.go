package border

import (
	"softwired/relay/internal/fragment"
	"softwired/relay/internal/header"
	"softwired/relay/internal/route"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// The points at which a datagram may be reassembled. One packet can pass several.
const (
	holdTunnel = iota
	holdUp
	holdHairpin
	holdDown
	holdPing
	holdStages
)

// mustHold reports whether p is a fragment that cannot go on alone: only the first has the port
// of a shared address, and the checksum of ICMPv6 covers the length of the whole.
func mustHold(p *header.Packet, m *rules.Match, via *route.Route) bool {
	return p.IsFragment() && (m.Shared && p.MayHavePorts() || via.Translates && p.IsICMP()) &&
		(m.Miss == rules.Found || m.Miss == rules.NeedsPort)
}

// hold keeps the fragment p. It returns OK when p has become the whole datagram.
func (r *Router) hold(p *header.Packet, stage uint8, tunnel, owner rules.Addr) verdict.Verdict {
	// Field by field: a literal would be built aside and copied, which stalls on its own stores.
	var claim fragment.Claim
	claim.Tunnel, claim.Stage, claim.Owner = tunnel, stage, ownerOf(owner)
	claim.Domain, claim.Frames = r.table.Routes[r.job.match.Path].Counters, r.job.frames
	whole, v := r.fragments.Add(p, r.wholes[stage], &claim, r.now)
	r.job.frames += whole.Frames
	r.job.weight, r.job.cut = r.job.frames, whole.Largest
	return v
}

// pieceLen returns the length of p, or if p was reassembled, that of its largest fragment. The
// sender's path had room for those, so p leaves in pieces no longer than that.
func (r *Router) pieceLen(p *header.Packet) int {
	switch {
	case r.job.cut == 0:
		return len(p.Bytes)
	case p.V6:
		return header.IPv6Len + header.FragmentLen + r.job.cut
	}
	return p.HeaderLen() + r.job.cut
}
