package provision

import (
	"fmt"
	"math"
	"net/netip"
	"slices"

	"softwired/internal/tools/provision/kea"
	"softwired/internal/tools/provision/s46"
)

// A grant is prefixes that Kea delegates with the same options: a pool, or a reservation.
type grant struct {
	netip.Prefix
	length int // of each home's
	place  string
	scopes []scope // in the order in which Kea looks for an option
}

// homesIn returns how many homes a part of the grant has.
func (g *grant) homesIn(part netip.Prefix) float64 {
	return math.Ldexp(1, max(g.length-part.Bits(), 0))
}

type scope struct {
	name    string
	options []kea.Option
}

// A grantFinder walks a config.
type grantFinder struct {
	*kea.Server
	grants []grant
}

func grantsOf(server *kea.Server) ([]grant, error) {
	f := &grantFinder{Server: server}
	networks := append([]kea.Network{{Subnets: server.Subnets}}, server.Networks...)
	for i := range networks {
		for j := range networks[i].Subnets {
			if err := f.addSubnet(&networks[i], &networks[i].Subnets[j]); err != nil {
				return nil, err
			}
		}
	}
	return f.grants, f.addReservations(server.Reservations, slices.Clone(f.grants), f.scopes(nil))
}

// A level is a scope of the config, with its name.
type level struct {
	name string
	*kea.Scope
}

// scopes returns those of some levels, then those of the classes that they name, and then the server's own.
func (f *grantFinder) scopes(levels []level) (all []scope) {
	var classes []string
	for _, l := range levels {
		all = append(all, scope{l.name, l.Options})
		classes = slices.Concat(classes, []string{l.Class}, l.Classes, l.Required, l.Additional)
	}
	for _, c := range f.Classes {
		if slices.Contains(classes, c.Name) {
			all = append(all, scope{fmt.Sprintf("class %q", c.Name), c.Options})
		}
	}
	return append(all, scope{"the global options", f.Options})
}

func (f *grantFinder) addSubnet(network *kea.Network, subnet *kea.Subnet) error {
	above := []level{
		{"subnet " + subnet.Subnet, &subnet.Scope}, {fmt.Sprintf("shared network %q", network.Name), &network.Scope},
	}
	first := len(f.grants)
	for i := range subnet.Pools {
		pool := &subnet.Pools[i]
		p, err := parsePrefix("prefix", fmt.Sprint(pool.Prefix, "/", pool.Length))
		if err != nil {
			return fmt.Errorf("subnet %s: %w", subnet.Subnet, err)
		}
		scopes := f.scopes(append([]level{{"the pool", &pool.Scope}}, above...))
		place := fmt.Sprintf("subnet %s, pool %s", subnet.Subnet, p)
		f.grants = append(f.grants, grant{p, max(pool.DelegatedLength, p.Bits()), place, scopes})
	}
	return f.addReservations(subnet.Reservations, slices.Clone(f.grants[first:]), f.scopes(above))
}

// addReservations adds those that inherit from one of some pools, or if they are in none, from some scopes.
func (f *grantFinder) addReservations(all []kea.Reservation, pools []grant, inherited []scope) error {
	for _, reservation := range all {
		for _, text := range reservation.Prefixes {
			p, err := parsePrefix("the reserved prefix", text)
			if err != nil {
				return err
			}
			above := inherited
			if at := slices.IndexFunc(pools, func(g grant) bool { return holds(g.Prefix, p) }); at >= 0 {
				above = pools[at].scopes
			}
			scopes := append([]scope{{"the reservation", reservation.Options}}, above...)
			f.grants = append(f.grants, grant{p, p.Bits(), "the reservation of " + p.String(), scopes})
		}
	}
	return nil
}

// told returns the container that a grant's homes get, or nil, and the scope that it comes from.
func (g *grant) told(code int) (c *s46.Container, from int, err error) {
	for _, s := range g.scopes {
		if o := kea.Find(s.options, code); o != nil && o.NeverSend {
			return nil, 0, nil
		}
	}
	for i, s := range g.scopes {
		o := kea.Find(s.options, code)
		if o == nil {
			continue
		}
		value, err := kea.ValueOf(o, code, s.options)
		if err == nil {
			c, err = s46.Read(code, value)
		}
		if err != nil {
			return nil, i, fmt.Errorf("in %s, %w", s.name, err)
		}
		return c, i, nil
	}
	return nil, 0, nil
}
