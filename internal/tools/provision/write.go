package provision

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"softwired/internal/tools/provision/kea"
	"softwired/rules"
)

// Kea returns the config of kea-dhcp6 that delegates the relay's prefixes at some sites. A site with no Link gets one
// that holds all its prefixes. It also returns what the operator should know of it.
func (r *Relay) Kea(sites []Site, homes []Home) (server *kea.Server, warnings []string, err error) {
	server = &kea.Server{Interfaces: listenOn(sites)}
	for i, site := range sites {
		subnet, err := r.subnetFor(site)
		if err != nil {
			return nil, nil, err
		}
		subnet.ID = i + 1
		server.Subnets = append(server.Subnets, subnet)
	}
	if err := r.reserve(server, sites, homes); err != nil {
		return nil, nil, err
	}
	for i := range sites {
		if err := nameSubnet(&server.Subnets[i], &sites[i]); err != nil {
			return nil, nil, err
		}
	}
	for _, o := range r.offers {
		if !slices.ContainsFunc(sites, func(s Site) bool { return s.has(o.IPv6Prefix) }) {
			warnings = append(warnings, fmt.Sprintf("no link has a share of %s, %s", o, o.IPv6Prefix))
		}
	}
	for _, d := range r.table.Domains() {
		if !hasOption(d.Mode) {
			warnings = append(warnings, fmt.Sprintf("domain %q is left out, since DHCPv6 has no option for %s",
				d.Name, d.Mode))
		}
	}
	return server, warnings, nil
}

func (s *Site) has(p netip.Prefix) bool {
	return s.Shares == nil || slices.ContainsFunc(s.Shares, p.Overlaps)
}

func listenOn(sites []Site) *kea.Interfaces {
	var names []string
	for _, s := range sites {
		if s.Interface == "" {
			return &kea.Interfaces{Names: []string{"*"}}
		}
		names = append(names, s.Interface)
	}
	return &kea.Interfaces{Names: slices.Compact(slices.Sorted(slices.Values(names)))}
}

func (r *Relay) subnetFor(site Site) (subnet kea.Subnet, _ error) {
	subnet.Interface = site.Interface
	pools := r.pools
	if site.Shares != nil {
		pools = nil
	}
	for _, share := range site.Shares {
		found := r.poolsIn(share)
		if len(found) == 0 && len(r.bindingsIn(share)) == 0 {
			leased, err := r.poolOfLeases(share)
			if err != nil {
				return subnet, fmt.Errorf("link %s: %w", site.Link, err)
			}
			subnet.Pools = append(subnet.Pools, leased)
		}
		pools = append(pools, found...)
	}
	for _, p := range pools {
		c, err := r.containerFor(p.offer)
		switch length := p.delegatedLength(); {
		case err != nil:
			return subnet, err
		case length > 64:
			return subnet, fmt.Errorf("%s gives each home a /%d, which is too long to delegate; "+
				"give each home what softwired provision options prints for it", p.offer, length)
		case length < p.Bits():
			return subnet, fmt.Errorf("link %s: %s is less than one home of %s, which gets a /%d; make it wider",
				site.Link, p.Prefix, p.offer, length)
		}
		subnet.Pools = append(subnet.Pools, newPool(p.Prefix, p.delegatedLength(), kea.Options(c)))
	}
	return subnet, nil
}

func newPool(p netip.Prefix, delegatedLength int, options []kea.Option) kea.Pool {
	pool := kea.Pool{Prefix: p.Addr().String(), Length: p.Bits(), DelegatedLength: delegatedLength}
	pool.Options = options
	return pool
}

// leasingDomain returns the one whose homes in a prefix ask the relay itself for their bindings, or nil.
func (r *Relay) leasingDomain(p netip.Prefix) *rules.Domain {
	for i := range r.table.Domains() {
		d := &r.table.Domains()[i]
		if d.DHCP.On() && slices.ContainsFunc(d.AllowedSources, func(all netip.Prefix) bool { return holds(all, p) }) {
			return d
		}
	}
	return nil
}

// poolOfLeases returns the pool for such homes, which are told only where the relay is.
func (r *Relay) poolOfLeases(p netip.Prefix) (kea.Pool, error) {
	d := r.leasingDomain(p)
	if d == nil {
		return kea.Pool{}, fmt.Errorf("%s is under no rule, and has no binding; see softwired check", p)
	}
	options := kea.Options(newContainer(d.Mode, RelayEnd(d, &rules.Rule{})))
	return newPool(p, max(d.DHCP.PrefixLength, p.Bits()), options), nil
}

// reserve gives each binding to its home.
func (r *Relay) reserve(server *kea.Server, sites []Site, homes []Home) error {
	reserved := map[netip.Addr]bool{}
	for _, h := range homes {
		bound := r.bindingsIn(h.Prefix)
		site := slices.IndexFunc(sites, func(s Site) bool { return s.has(h.Prefix) })
		switch {
		case len(bound) != 1:
			return fmt.Errorf("--homes: %s has %d bindings, and a home can be told exactly one", h.Prefix, len(bound))
		case site < 0:
			return fmt.Errorf("--homes: %s is in no link's share; add it to --pools", h.Prefix)
		case reserved[bound[0].OuterAddress]:
			return fmt.Errorf("--homes: %s overlaps an earlier prefix; remove one", h.Prefix)
		}
		reserved[bound[0].OuterAddress] = true
		reservation := kea.Reservation{DUID: h.DUID, MAC: h.MAC, Prefixes: []string{h.Prefix.String()}}
		reservation.Options = kea.Options(r.containerOfBinding(&bound[0]))
		server.Subnets[site].Reservations = append(server.Subnets[site].Reservations, reservation)
	}
	left := r.bindingsExcept(reserved)
	if len(left) == 0 {
		return nil
	}
	return fmt.Errorf("the home is not known for %d of the bindings, such as that of %s; "+
		"give --homes a CSV file with the columns prefix and duid, and a row such as %s,00:03:00:01:02:00:5e:00:53:01",
		len(left), left[0].OuterAddress, netip.PrefixFrom(left[0].OuterAddress, 56).Masked())
}

func nameSubnet(subnet *kea.Subnet, site *Site) error {
	var texts []string
	for _, p := range subnet.Pools {
		texts = append(texts, fmt.Sprint(p.Prefix, "/", p.Length))
	}
	for _, r := range subnet.Reservations {
		texts = append(texts, r.Prefixes...)
	}
	if len(texts) == 0 {
		return errors.New("there is nothing to delegate; for homes that lease their bindings, name prefixes in --pools")
	}
	all := netip.MustParsePrefix(texts[0])
	for _, text := range texts {
		all = Covering(all, netip.MustParsePrefix(text))
	}
	subnet.Subnet = cmp.Or(site.Link, all).String()
	return nil
}

// Kea6RD returns the config of kea-dhcp4 that sends a 6rd domain's option. The pools are the operator's to add.
func Kea6RD(d *rules.Domain, site Site) *kea.Server {
	r := d.Rules[0]
	data := fmt.Sprintf("%d, %d, %s, %s", r.IPv4Prefix.Bits(), r.IPv6Prefix.Bits(), r.IPv6Prefix.Addr(), d.BRAddress)
	return &kea.Server{
		Interfaces: listenOn([]Site{site}), Options: []kea.Option{{Name: "option-6rd", Data: data}},
		Subnets4: []kea.Subnet{{ID: 1, Subnet: cmp.Or(site.Link, r.IPv4Prefix).String(), Interface: site.Interface}},
	}
}
