package border

import (
	"softwired/relay/internal/fib"
	"softwired/relay/internal/header"
	"softwired/relay/internal/icmp"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// checkRemoteSource checks that a host on the internet may have p's source address.
func (r *Router) checkRemoteSource(p *header.Packet) verdict.Verdict {
	table := r.fib.Rules
	if !p.V6 && table.Remote(uint32(p.Src.Lo)) {
		return verdict.OK
	}
	source := table.Find(p.Src, rules.NoPort)
	if via := &r.fib.Adjacencies[source.Path]; source.Claimed && (via.Hairpin || via.Isolates) && !via.Explicit {
		r.state.match = source
		return verdict.PoolSource
	}
	if source.Miss != rules.Reserved && p.Src.Forwardable() {
		return verdict.OK
	}
	// Another relay's errors have the dummy source. A translator lets any through, for troubleshooting (RFC 7915, 4.1).
	if p.IsError() && (p.Src == icmp.DummySource || r.fib.Adjacencies[table.Find(p.Dst,
		rules.NoPort).Path].Translates) {
		return verdict.OK
	}
	return verdict.Martian
}

// isForbidden reports whether nobody may send to dst through the relay. The table also reserves the broadcast
// addresses of the links (RFC 2644).
func (r *Router) isForbidden(dst rules.Addr) bool {
	if !dst.Is4() {
		return !dst.Forwardable()
	}
	table := r.fib.Rules
	return !table.Remote(uint32(dst.Lo)) && table.Find(dst, rules.NoPort).Miss == rules.Reserved && !r.fib.Owns(dst)
}

// isRefused reports whether a is a private address that a translator may not put under its DMR. Those that rules map
// and the relay's own are meant.
func (r *Router) isRefused(a rules.Addr, via *fib.Adjacency) bool {
	return via.Translates && via.Refuses(a) && !r.fib.Rules.Find(a, rules.NoPort).Claimed && !r.fib.Owns(a)
}

// isIsolated reports whether dst is another subscriber of a domain that keeps them apart (SAM, figure 6).
func (r *Router) isIsolated(dst rules.Addr, via *fib.Adjacency) bool {
	if !via.Isolates || r.fib.Owns(dst) {
		return false
	}
	m := r.fib.Rules.Find(dst, rules.NoPort)
	return m.Claimed && r.fib.Adjacencies[m.Path].Domain == via.Domain
}
