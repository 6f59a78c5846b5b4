package dhcp

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/maphash"
	"net/netip"
	"slices"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"

	"softwired/internal/api"
	"softwired/internal/subscribers/bindings"
	"softwired/rules"
)

// serve answers a request from the domain's pools (RFC 2131, 4.3; RFC 7618, section 8). An offer sets
// nothing aside, so any relay of a cluster can take the request that follows it. The binding is the lease:
// if somebody else got there first, it is refused, and the client starts again.
func (r *Relay) serve(x *exchange, m *dhcpv4.DHCPv4, domain *rules.Domain) error {
	p := newPool(domain)
	self := domain.DHCP.Servers()[0].Addr()
	kind := m.MessageType()
	switch {
	case kind != dhcpv4.MessageTypeDiscover && kind != dhcpv4.MessageTypeRequest:
		return nil
	case m.ServerIdentifier() != nil && Address(m.ServerIdentifier()) != self:
		return nil // it chose another server
	case p.length > 0 && !slices.Contains(m.Options.Get(dhcpv4.OptionParameterRequestList), PortParameters.Code()) &&
		!m.Options.Has(PortParameters):
		return errors.New("the addresses are shared, and it does not ask for port parameters (option 159)")
	}
	b, ok := x.requestedLease(m, p)
	ok = ok && !r.isDeclined(&b)
	answer := dhcpv4.MessageTypeAck
	if kind == dhcpv4.MessageTypeDiscover {
		answer = dhcpv4.MessageTypeOffer
		ok = r.offer(&b, ok, x, m, p)
		if !ok {
			return fmt.Errorf("the ipv4_pools of domain %q have nothing free", domain.Name)
		}
	} else if ok {
		b.IPv6 = x.source.As16()
		// The time is rounded up, since the lease must not end before the client thinks so.
		expires := r.clock.Latest().Add(domain.DHCP.LeaseTime).Unix() + 1
		err := r.leases.Lease(context.Background(), bindings.Record{
			Binding: b, Domain: domain.Name, Source: bindings.FromDHCP, Expires: expires, Client: x.identity,
		})
		ok = err == nil
		if !ok && api.KindOf(err) != api.Conflict {
			return err // the client keeps what it has, and asks again
		}
	}
	options := []dhcpv4.Modifier{
		dhcpv4.WithMessageType(dhcpv4.MessageTypeNak), dhcpv4.WithOption(dhcpv4.OptServerIdentifier(self.AsSlice())),
	}
	if ok {
		options = append(options, dhcpv4.WithMessageType(answer), dhcpv4.WithYourIP(b.IPv4[:]),
			dhcpv4.WithClientIP(m.ClientIPAddr),
			dhcpv4.WithLeaseTime(uint32(domain.DHCP.LeaseTime.Seconds())),
			dhcpv4.WithNetmask([]byte{255, 255, 255, 255}))
	}
	if ok && b.PSIDLength > 0 {
		options = append(options, dhcpv4.WithOption(Ports(domain.PSIDOffset, &b)))
	}
	reply, err := dhcpv4.NewReplyFromRequest(m, options...)
	if err == nil {
		r.answer(x, reply, domain)
	}
	return err
}

// leaseIn returns the client's own lease that a pool has, or nil. It may have another, from a pool that is gone.
func (x *exchange) leaseIn(p pool) *bindings.Record {
	return x.findLease(func(r *bindings.Record) bool { return p.has(&r.Binding) })
}

// requestedLease returns the client's own lease, or else what it asks for, and whether the pool has that.
func (x *exchange) requestedLease(m *dhcpv4.DHCPv4, p pool) (b rules.Binding, ok bool) {
	wanted := wantedAddress(m)
	if own := x.leaseIn(p); own != nil {
		return own.Binding, m.MessageType() == dhcpv4.MessageTypeDiscover || own.IPv4 == wanted.As4()
	}
	b.IPv4 = wanted.As4()
	if _, length, psid, err := ReadPorts(m.Options.Get(PortParameters)); err == nil && p.length > 0 {
		b.PSID = uint16(psid)
		b.PSIDLength = uint8(length)
	}
	// Another client at the same address must not be told that it has this one's lease.
	taken := slices.ContainsFunc(x.held, func(r bindings.Record) bool {
		return bindings.KeyOf(&r.Binding) == bindings.KeyOf(&b)
	})
	return b, p.has(&b) && !taken
}

var seed = maphash.MakeSeed()

// offer leaves b as it is if the client requested it and it is free, and otherwise sets it to a free lease.
// It looks from a place that depends on who asks, so that clients and relays seldom meet.
func (r *Relay) offer(b *rules.Binding, requested bool, x *exchange, m *dhcpv4.DHCPv4, p pool) (found bool) {
	if own := x.leaseIn(p); requested && own != nil && own.Binding == *b {
		return true
	}
	r.mu.Lock()
	full := time.Since(r.full[p.domain.Name]) < time.Second // a search that fails is a long one
	r.mu.Unlock()
	start := maphash.String(seed, fmt.Sprint(x.identity, x.source, m.TransactionID))
	r.readTable(func(t *rules.Table) {
		found = requested && p.isFree(t, b)
		for i := uint64(0); i < p.size && !found && !full; i++ {
			*b = p.at((start%p.size + i) % p.size)
			found = p.isFree(t, b) && !r.isDeclined(b)
		}
	})
	if !found && !full {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.full[p.domain.Name] = time.Now()
	}
	return found
}

// A pool is all that a domain can lease.
type pool struct {
	domain *rules.Domain
	length int    // of a PSID
	first  uint64 // PSID: lower ones would have well-known ports
	size   uint64
}

func newPool(d *rules.Domain) pool {
	const wellKnownBits = 10
	p := pool{domain: d, length: d.DHCP.PSIDLength}
	if d.PSIDOffset == 0 && p.length > 0 {
		p.first = max(uint64(1)<<wellKnownBits>>(16-p.length), 1)
	}
	for _, prefix := range d.IPv4Pools {
		p.size += p.each() << (32 - prefix.Bits())
	}
	return p
}

// each returns how many leases an address has.
func (p pool) each() uint64 { return 1<<p.length - p.first }

func (p pool) at(i uint64) rules.Binding {
	b := rules.Binding{PSID: uint16(p.first + i%p.each()), PSIDLength: uint8(p.length)}
	address := i / p.each()
	for _, prefix := range p.domain.IPv4Pools {
		size := uint64(1) << (32 - prefix.Bits())
		if address < size {
			binary.BigEndian.PutUint32(b.IPv4[:], uint32(rules.AddrFrom(prefix.Addr()).Lo+address))
			break
		}
		address -= size
	}
	return b
}

func (p pool) has(b *rules.Binding) bool {
	return int(b.PSIDLength) == p.length && uint64(b.PSID) >= p.first &&
		slices.ContainsFunc(p.domain.IPv4Pools, func(prefix netip.Prefix) bool {
			return prefix.Contains(netip.AddrFrom4(b.IPv4))
		})
}

// isFree reports whether nobody has any of b's ports. Most leases are taken, and looking up one port shows that.
func (p pool) isFree(t *rules.Table, b *rules.Binding) bool {
	ip := netip.AddrFrom4(b.IPv4)
	offset := p.domain.PSIDOffset
	m := t.Find(rules.AddrFrom(ip), 0xffff&^(0xffff>>offset)|int(b.PSID)<<(16-offset-p.length))
	if m.Miss != rules.NoBinding || t.Domains()[t.Paths()[m.Path].Domain].Name != p.domain.Name {
		return false
	}
	return !slices.ContainsFunc(t.BindingsOf(ip), func(other rules.Bound) bool {
		shorter := min(other.PSIDLength, b.PSIDLength)
		return other.PSID>>(other.PSIDLength-shorter) == b.PSID>>(b.PSIDLength-shorter)
	})
}
