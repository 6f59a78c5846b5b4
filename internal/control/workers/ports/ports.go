// Package ports works out from a census how many of its ports each subscriber has used.
package ports

import (
	"cmp"
	"encoding/binary"
	"math"
	"net/netip"
	"slices"

	"softwired/internal/api"
	"softwired/relay"
	"softwired/rules"
)

const (
	// MostListed is how long a list of subscribers may be.
	MostListed = 1000
	// mostNetworks is how many /24s a census can have.
	mostNetworks = 1 << 14
	// anyPort is in somebody's port set, however an address is shared.
	anyPort = 1 << 15
)

// Addresses returns the IPv4 addresses whose ports are to be counted, and whether those are all.
func Addresses(t *rules.Table) (list []relay.CountedAddresses, isAll bool) {
	places := map[uint32]int{} // in the list, by /24
	isAll = true
	add := func(first, last uint32, psidLength int) {
		at, known := places[first>>8]
		if !known && len(list) == mostNetworks {
			isAll = false
			return
		}
		if !known {
			at = len(list)
			places[first>>8] = at
			list = append(list, relay.CountedAddresses{First: first})
		}
		run := &list[at]
		*run = relay.CountedAddresses{
			First: min(run.First, first), Last: max(run.Last, last), PSIDLength: max(run.PSIDLength, psidLength),
		}
	}
	for r := range t.Rules {
		if !r.Inner.Addr().Is4() || r.Number == 0 {
			continue
		}
		psidLength := psidLengthOf(t, &r)
		first := rules.AddrFrom(r.Inner.Addr()).Lo
		last := first + 1<<(32-r.Inner.Bits()) - 1
		for ; first <= last && isAll; first += 256 {
			add(uint32(first), uint32(min(first|255, last)), psidLength)
		}
	}
	for b := range t.Bindings(netip.IPv4Unspecified()) {
		ip := binary.BigEndian.Uint32(b.IPv4[:])
		add(ip, ip, int(b.PSIDLength))
	}
	return list, isAll
}

func psidLengthOf(t *rules.Table, r *rules.RuleName) int {
	// A rule that is for one share of an address need not hold the port below.
	if length := t.Domains()[r.Domain].Rules[r.Number-1].PSIDLength; length > 0 {
		return length
	}
	s, _ := t.Holder(r.Inner.Addr(), anyPort)
	return s.Ports.Length
}

// A tally is one subscriber's ports on one address.
type tally struct {
	holder rules.Addr
	ports  []uint16
}

type reader struct {
	table      *rules.Table
	count      int
	usage      api.PortUsage
	histograms map[string]*api.PortHistogram
	least      float64 // the share that it takes to be among the fullest so far

	queries  []rules.Query
	tallies  []tally
	byHolder map[rules.Addr]int
}

// Read returns the first count of each list, and each domain's histogram. It allocates only for those whom it lists.
func Read(c *relay.PortCensus, addresses []relay.CountedAddresses, t *rules.Table, count int) api.PortUsage {
	r := reader{table: t, count: count, histograms: map[string]*api.PortHistogram{}, byHolder: map[rules.Addr]int{}}
	r.usage.Domains = make([]api.PortHistogram, len(t.Domains()))
	for i := range r.usage.Domains {
		r.usage.Domains[i].Domain = t.Domains()[i].Name
		r.histograms[t.Domains()[i].Name] = &r.usage.Domains[i]
	}
	var used []uint16
	var weight float64
	for _, run := range addresses {
		for host := range run.Last - run.First + 1 {
			ip := run.First + host
			used, weight = c.AppendUsed(used[:0], ip)
			for _, tally := range r.split(ip, used) {
				r.add(rules.Addr{Lo: uint64(ip)}.IP(), tally.ports, weight)
			}
		}
	}
	r.usage.Ports = fullest(r.usage.Ports, count)
	r.usage.FirstRangeOnly = fullest(r.usage.FirstRangeOnly, count)
	return r.usage
}

// split parts the ports of an address among those who hold them.
func (r *reader) split(ip uint32, ports []uint16) []tally {
	r.queries = r.queries[:0]
	for _, port := range ports {
		r.queries = append(r.queries, rules.Query{IP: ip, Port: port})
	}
	for part := range slices.Chunk(r.queries, 256) {
		r.table.Resolve(part)
	}
	clear(r.byHolder)
	r.tallies = r.tallies[:0]
	at := -1
	for i := range r.queries {
		q := &r.queries[i]
		if q.Path == 0 {
			continue // its binding has gone meanwhile
		}
		if at < 0 || r.tallies[at].holder != q.To {
			at = r.tallyOf(q.To)
		}
		r.tallies[at].ports = append(r.tallies[at].ports, q.Port)
	}
	return r.tallies
}

func (r *reader) tallyOf(holder rules.Addr) int {
	at, found := r.byHolder[holder]
	if !found {
		at = len(r.tallies)
		r.byHolder[holder] = at
		r.tallies = slices.Grow(r.tallies, 1)[:at+1]
		r.tallies[at] = tally{holder, r.tallies[at].ports[:0]}
	}
	return at
}

func (r *reader) add(address netip.Addr, ports []uint16, weight float64) {
	s, err := r.table.Holder(address, int(ports[0]))
	if err != nil || s.AtLeast {
		return // the relay does not know how many ports it has
	}
	u := api.PortUser{
		IPv6Prefix: s.Outer, Domain: s.Domain, Address: address, PSID: s.Ports.PSID, Of: s.Ports.Count(),
		IsEstimate: weight > 1, Weight: weight,
	}
	u.InUse = estimate(&u, len(ports))
	u.FirstRangeOnly = keepsToFirstRange(&u, s.Ports, ports)
	h := r.histograms[s.Domain]
	h.Count++
	h.Sum += shareOf(&u)
	for i, bound := range api.PortShares {
		if shareOf(&u) <= bound {
			h.UpTo[i]++
		}
	}
	if u.FirstRangeOnly {
		h.FirstRangeOnly++
	}
	if u.FirstRangeOnly && len(r.usage.FirstRangeOnly) < r.count {
		u.Seen = pack(ports)
		r.usage.FirstRangeOnly = append(r.usage.FirstRangeOnly, u)
	}
	if shareOf(&u) > r.least {
		u.Seen = pack(ports)
		r.usage.Ports = append(r.usage.Ports, u)
	}
	if len(r.usage.Ports) == 2*r.count {
		r.usage.Ports = fullest(r.usage.Ports, r.count)
		r.least = shareOf(&r.usage.Ports[r.count-1])
	}
}

func estimate(u *api.PortUser, seen int) int {
	return min(int(math.Round(float64(seen)*u.Weight)), u.Of)
}

func shareOf(u *api.PortUser) float64 { return float64(u.InUse) / float64(u.Of) }

// keepsToFirstRange reports whether a subscriber has several ranges, and has used only the first, and so much of that
// as to make chance unlikely.
func keepsToFirstRange(u *api.PortUser, set rules.PortSet, ports []uint16) bool {
	const fewestSeen, enough = 3, 8
	span := int(slices.Max(ports)-slices.Min(ports)) + 1
	if len(ports) < fewestSeen || span > u.Of {
		return false // which spares nearly all subscribers the list of their ranges
	}
	ranges := set.Ranges()
	first := ranges[0]
	return len(ranges) > 1 && int(slices.Max(ports)) <= first[1] && u.InUse >= min((first[1]-first[0]+1)/2, enough)
}

func fullest(list []api.PortUser, count int) []api.PortUser {
	slices.SortFunc(list, func(a, b api.PortUser) int {
		return cmp.Or(cmp.Compare(shareOf(&b), shareOf(&a)), a.IPv6Prefix.Compare(b.IPv6Prefix))
	})
	return append([]api.PortUser{}, list[:min(len(list), count)]...)
}
