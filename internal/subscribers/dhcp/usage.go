package dhcp

import (
	"math"
	"net/netip"

	"softwired/internal/api"
	"softwired/rules"
)

// Usages returns that of each pool. It visits every binding in them.
func Usages(t *rules.Table) []api.Pool {
	all := []api.Pool{}
	for i := range t.Domains() {
		d := &t.Domains()[i]
		p := newPool(d)
		for _, prefix := range d.IPv4Pools {
			u := api.Pool{Domain: d.Name, Prefix: prefix, Size: p.each() << (32 - prefix.Bits()), Leases: serves(d)}
			used := 0.0
			for b := range t.Bindings(prefix.Addr()) {
				if !prefix.Contains(netip.AddrFrom4(b.IPv4)) {
					break
				}
				used += p.taken(&b.Binding, u.Leases)
			}
			u.InUse = min(uint64(math.Ceil(used)), u.Size)
			all = append(all, u)
		}
	}
	return all
}

// serves reports whether the relay is a domain's DHCP server.
func serves(d *rules.Domain) bool { return d.DHCP.On() && !d.DHCP.Server.IsValid() }

// taken returns how many of a pool's units a binding takes. Even a part of a lease keeps that from being given.
func (p pool) taken(b *rules.Binding, wholeUnits bool) float64 {
	size := math.Ldexp(1, p.length-int(b.PSIDLength))
	start := float64(b.PSID) * size
	size = max(start+size-max(start, float64(p.first)), 0)
	if wholeUnits {
		return math.Ceil(size)
	}
	return size
}

// Renews reports whether a domain would renew a lease. If it has servers of its own, it is taken to.
func Renews(d *rules.Domain, lease *rules.Binding) bool {
	return d.DHCP.On() && (!serves(d) || newPool(d).has(lease))
}
