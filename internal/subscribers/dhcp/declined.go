package dhcp

import (
	"maps"
	"net/netip"
	"time"

	"softwired/internal/subscribers/bindings"
	"softwired/rules"
)

// Declines are the declined leases that the relays of a cluster tell each other of.
type Declines interface {
	Declare(key bindings.Key, period time.Duration)
	Has(key bindings.Key) bool
}

// A decline keeps a lease that a client found to be in use from being given again (RFC 2131, 4.3.3).
type decline struct {
	subscriber netip.Prefix
	until      time.Duration // an uptime
}

// ShareDeclines has the relay share its declines with others.
func (r *Relay) ShareDeclines(others Declines) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.others = others
}

// decline sets a lease aside for one lease time. A subscriber can set aside only as many as it may hold,
// or it could decline the whole pool.
func (r *Relay) decline(lease *bindings.Record, subscriber netip.Prefix, domain *rules.Domain) {
	now := r.clock.Read().Uptime
	key := bindings.KeyOf(&lease.Binding)
	r.mu.Lock()
	maps.DeleteFunc(r.declined, func(_ bindings.Key, d decline) bool { return d.until < now })
	own := 0
	for _, d := range r.declined {
		if d.subscriber == subscriber {
			own++
		}
	}
	hasRoom := own < domain.DHCP.Leases
	if hasRoom {
		r.declined[key] = decline{subscriber, now + domain.DHCP.LeaseTime}
	}
	others := r.others
	r.mu.Unlock()
	if hasRoom && others != nil {
		others.Declare(key, domain.DHCP.LeaseTime)
	}
}

func (r *Relay) isDeclined(b *rules.Binding) bool {
	key := bindings.KeyOf(b)
	r.mu.Lock()
	d, isOwn := r.declined[key]
	others := r.others
	r.mu.Unlock()
	return isOwn && d.until >= r.clock.Read().Uptime || others != nil && others.Has(key)
}
