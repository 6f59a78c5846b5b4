package relay

import (
	"net/netip"
	"slices"

	"softwired/pktio"
	"softwired/relay/internal/count"
	"softwired/relay/internal/fragment"
	"softwired/relay/internal/verdict"
)

// Counters say what became of every frame: Received is the sum of Forwarded, Consumed, Held and Dropped.
type Counters struct {
	Received, Forwarded, Consumed uint64
	Held                          uint64   // now, as fragments
	Dropped                       []uint64 // in the order of DropReasons
	Domains                       []DomainCounters
	Rules                         []RuleCounters // of the first CountedRules
	Filters                       []FilterCounters
	// WrongSide counts, for each side, the frames that came there and were meant for the other, as with swapped cables.
	WrongSide [pktio.Access + 1]uint64

	Datagrams, MaxDatagrams int // that wait for fragments, in the fullest part of the store
}

// DomainCounters are one domain's part of the Counters.
type DomainCounters struct {
	Name     string
	Down, Up Traffic // forwarded from the internet, and from subscribers
	Dropped  []uint64
}

// CountedRules is how many rules have counters of their own.
const CountedRules = count.Rules

// RuleCounters are one rule's part of its domain's.
type RuleCounters struct {
	Domain   string
	Number   int          // in the domain, from 1
	Prefix   netip.Prefix // as the internet sees it
	Down, Up Traffic
	Dropped  uint64
}

// FilterCounters are the frames that one filter matched, their bytes as the internet sees them, and how many it
// dropped.
type FilterCounters struct {
	Name string
	Traffic
	Dropped uint64
}

// Traffic is the frames that were forwarded, and the bytes of the IP packets that left for them.
type Traffic struct{ Packets, Bytes uint64 }

// DropReasons returns the names of the reasons for a drop.
func DropReasons() (names []string) {
	for v := firstDrop; v < verdict.Count; v++ {
		names = append(names, v.String())
	}
	return names
}

const firstDrop = verdict.Held + 1

// Add adds in the counters of another engine.
func (c *Counters) Add(o *Counters) {
	c.Received += o.Received
	c.Forwarded += o.Forwarded
	c.Consumed += o.Consumed
	c.Held += o.Held
	c.Datagrams += o.Datagrams
	c.MaxDatagrams += o.MaxDatagrams
	c.Dropped = addAll(c.Dropped, o.Dropped)
	for side, n := range o.WrongSide {
		c.WrongSide[side] += n
	}
	for i, from := range o.Domains {
		d := entry(&c.Domains, i, DomainCounters{Name: from.Name}, func(d DomainCounters) bool {
			return d.Name == from.Name
		})
		d.Down = d.Down.plus(from.Down)
		d.Up = d.Up.plus(from.Up)
		d.Dropped = addAll(d.Dropped, from.Dropped)
	}
	for i, from := range o.Rules {
		blank := RuleCounters{Domain: from.Domain, Number: from.Number, Prefix: from.Prefix}
		r := entry(&c.Rules, i, blank, func(r RuleCounters) bool {
			return r.Number == from.Number && r.Domain == from.Domain
		})
		r.Down = r.Down.plus(from.Down)
		r.Up = r.Up.plus(from.Up)
		r.Dropped += from.Dropped
	}
	for i, from := range o.Filters {
		f := entry(&c.Filters, i, FilterCounters{Name: from.Name}, func(f FilterCounters) bool {
			return f.Name == from.Name
		})
		f.Traffic = f.plus(from.Traffic)
		f.Dropped = f.Dropped + from.Dropped
	}
}

func (t Traffic) plus(o Traffic) Traffic { return Traffic{t.Packets + o.Packets, t.Bytes + o.Bytes} }

// entry finds or adds the one that is wanted. It is at i, unless this is the first engine, or one is a table ahead.
func entry[T any](list *[]T, i int, blank T, wanted func(T) bool) *T {
	if i >= len(*list) || !wanted((*list)[i]) {
		if i = slices.IndexFunc(*list, wanted); i < 0 {
			i = len(*list)
			*list = append(*list, blank)
		}
	}
	return &(*list)[i]
}

func addAll(sum, more []uint64) []uint64 {
	if sum == nil {
		return slices.Clone(more)
	}
	for i, n := range more {
		sum[i] += n
	}
	return sum
}

// Read copies the engine's counters to c. It allocates only if c has not held as many before.
func (e *Engine) Read(c *Counters) {
	c.read(&e.counters, e.general.Fragments())
	t := &e.counters
	names := e.setup.fib.AccountNames
	c.Domains = slices.Grow(c.Domains[:0], len(names.Domains))[:len(names.Domains)]
	c.Rules = c.Rules[:0]
	c.Filters = c.Filters[:0]
	c.WrongSide = t.WrongSide
	for i, name := range names.Domains {
		from := &t.Accounts[count.OfDomain(i)]
		d := &c.Domains[i]
		d.Name = name
		d.Down = Traffic(from.Down)
		d.Up = Traffic(from.Up)
		d.Dropped = append(d.Dropped[:0], t.DomainDrops[i].ByVerdict[firstDrop:]...)
	}
	for i, name := range names.Rules {
		down := Traffic(t.Accounts[1+i].Down)
		up := Traffic(t.Accounts[1+i].Up)
		d := &c.Domains[name.Domain]
		d.Down, d.Up = d.Down.plus(down), d.Up.plus(up)
		if name.Number > 0 {
			c.Rules = append(c.Rules, RuleCounters{d.Name, name.Number, name.Inner, down, up, t.RuleDrops[1+i]})
		}
	}
	for i, f := range e.policy.Counters {
		c.Filters = append(c.Filters, FilterCounters{e.policy.Filters[i].Name, Traffic{f.Packets, f.Bytes}, f.Dropped})
	}
}

func (c *Counters) read(t *count.Counters, fragments *fragment.Store) {
	held, datagrams, most := fragments.Usage()
	c.Received = t.Received
	c.Forwarded = t.Forwarded
	c.Consumed = t.Consumed
	c.Held = uint64(held)
	c.Datagrams, c.MaxDatagrams = datagrams, most
	c.Dropped = append(c.Dropped[:0], t.Dropped[firstDrop:]...)
}
