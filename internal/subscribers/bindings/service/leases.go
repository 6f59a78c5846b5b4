package service

import (
	"cmp"
	"context"
	"hash/crc32"
	"net/netip"
	"slices"
	"time"

	"softwired/internal/api"
	"softwired/internal/subscribers/bindings"
	"softwired/internal/subscribers/bindings/cluster"
	"softwired/internal/subscribers/bindings/store"
	"softwired/rules"
)

// Lease adds or renews a binding that DHCP has made. A subscriber's prefix gets only so many leases, and within
// it, a client's lease moves to the address that asks. When the relay is the server, a client has just one, so
// a new one takes the place of any that it had.
func (s *Service) Lease(ctx context.Context, r bindings.Record) error {
	return s.submit(ctx, 1, func(d *draft) (bindings.Changes, error) {
		domain, err := d.domain(r.Domain)
		if err != nil {
			return bindings.Changes{}, err
		}
		subscriber := domain.DHCP.Subscriber(netip.AddrFrom16(r.IPv6))
		key := bindings.KeyOf(&r.Binding)
		old, errOld := d.get(key)
		held, errHeld := d.leasesIn(subscriber, domain)
		replaced := slices.IndexFunc(held, func(other bindings.Record) bool {
			return !domain.DHCP.Server.IsValid() && other.Client != bindings.Client{} && other.Client.Is(r.Client)
		})
		fresh := bindings.Change{Record: r, Subscriber: hashOf(subscriber)}
		switch {
		case errOld != nil || errHeld != nil:
			return bindings.Changes{}, cmp.Or(errOld, errHeld)
		case old == nil && replaced >= 0:
			return bindings.These(bindings.Change{Record: held[replaced], Removal: "replaced"}, fresh), nil
		case old == nil && len(held) >= domain.DHCP.Leases:
			return bindings.Changes{}, api.Errorf(api.Conflict,
				"%s has %d leases, which is all that leases_per_subscriber allows", subscriber, len(held))
		case old == nil:
			return bindings.These(fresh), nil
		case movesWithin(subscriber, old, &r):
			return bindings.These(bindings.Change{Record: *old, Removal: "moved"}, bindings.Change{Record: r}), nil
		}
		return d.add(new(r))
	})
}

// hashOf returns a number from 1 that is the same on every relay. There are few, since etcd keeps a key for each.
func hashOf(subscriber netip.Prefix) uint16 {
	return 1 + uint16(crc32.ChecksumIEEE(subscriber.Addr().AsSlice())%4096)
}

// movesWithin reports whether next is the same client's lease as old, at another address in the subscriber's prefix.
func movesWithin(subscriber netip.Prefix, old, next *bindings.Record) bool {
	sameLease := old.Source == bindings.FromDHCP && old.Domain == next.Domain && old.Client.Is(next.Client)
	return sameLease && old.IPv6 != next.IPv6 && subscriber.Contains(netip.AddrFrom16(old.IPv6))
}

// mayRelease reports whether r is a client's lease. One from a backup of the first release names no client.
func mayRelease(c bindings.Client, r *bindings.Record) bool {
	return r != nil && r.Source == bindings.FromDHCP && (r.Client.Is(c) || r.Client == bindings.Client{})
}

func (d *draft) leasesIn(p netip.Prefix, domain *rules.Domain) ([]bindings.Record, error) {
	all, err := d.store.LeasesIn(p, 4*domain.DHCP.Leases+64)
	all = slices.DeleteFunc(all, func(r bindings.Record) bool { return d.touched(bindings.KeyOf(&r.Binding)) })
	for _, r := range d.pending {
		if r != nil && r.Source == bindings.FromDHCP && p.Contains(netip.AddrFrom16(r.IPv6)) {
			all = append(all, *r)
		}
	}
	return slices.DeleteFunc(all, func(r bindings.Record) bool { return r.Domain != domain.Name }), err
}

// Leases returns those of a subscriber's prefix in a domain, and any others that a DHCP server would take for a
// client's.
func (s *Service) Leases(
	domain *rules.Domain,
	subscriber netip.Prefix,
	c bindings.Client,
) (held, elsewhere []bindings.Record, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	held, errHeld := (&draft{Table: s.Table}).leasesIn(subscriber, domain)
	elsewhere, err = s.store.LeasesOf(c)
	elsewhere = slices.DeleteFunc(elsewhere, func(r bindings.Record) bool {
		return subscriber.Contains(netip.AddrFrom16(r.IPv6))
	})
	return held, elsewhere, cmp.Or(errHeld, err)
}

// Release ends the lease that a client at an IPv6 address has of an IPv4 address, and reports whether that
// address holds it.
func (s *Service) Release(
	ctx context.Context,
	domain string,
	ipv4, ipv6 netip.Addr,
	c bindings.Client,
	why string,
) (holds bool, err error) {
	err = s.submit(ctx, 1, func(d *draft) (bindings.Changes, error) {
		for _, bound := range d.editor.Draft().BindingsOf(ipv4) {
			if bound.IPv6 != ipv6.As16() || bound.Domain != d.domains[domain] {
				continue
			}
			holds = true
			r, err := d.get(bindings.KeyOf(&bound.Binding))
			if err != nil {
				return bindings.Changes{}, err
			}
			if mayRelease(c, r) {
				return bindings.These(bindings.Change{Record: *r, Removal: why}), nil
			}
		}
		return bindings.Changes{}, nil
	})
	return holds, err
}

func (t *Table) expiries(most int) (changes []bindings.Change, err error) {
	leases, err := t.store.Expired(t.clock.Agreed().Unix(), most)
	for _, r := range leases {
		changes = append(changes, bindings.Change{
			Record: r, Removal: "expired at " + time.Unix(r.Expires, 0).UTC().Format(time.RFC3339),
		})
	}
	return changes, err
}

// expireOffline ends the leases that ran out while the relay was down. On a full disk they wait for Run.
func (t *Table) expireOffline() error {
	changes, err := t.expiries(t.store.Len())
	if err == nil && len(changes) > 0 {
		if err = t.store.Write(bindings.These(changes...), store.Mark{}); err == nil {
			t.audit(bindings.These(changes...))
		}
	}
	if api.KindOf(err) == api.DiskFull {
		return nil
	}
	return err
}

// Expire ends the leases that have surely run out. Run calls it every second.
func (s *Service) Expire(ctx context.Context) {
	s.mu.Lock()
	due, _ := s.expiries(1)
	s.mu.Unlock()
	for more := len(due) > 0; more && s.Replica.Status().Outage == ""; {
		err := s.submit(ctx, runsAlone, func(*draft) (bindings.Changes, error) {
			changes, err := s.expiries(cluster.MaxChanges)
			more = len(changes) > 0
			return bindings.These(changes...), err
		})
		more = more && err == nil
	}
}
