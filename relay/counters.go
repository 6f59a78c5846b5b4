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
	c.Domains = merge(c.Domains, o.Domains)
	c.Rules = merge(c.Rules, o.Rules)
	c.Filters = merge(c.Filters, o.Filters)
}

func (t Traffic) plus(o Traffic) Traffic { return Traffic{t.Packets + o.Packets, t.Bytes + o.Bytes} }

// A label tells one domain, rule or filter from the others.
type label struct {
	name   string
	number int
}

func (d DomainCounters) label() label { return label{name: d.Name} }
func (r RuleCounters) label() label   { return label{r.Domain, r.Number} }
func (f FilterCounters) label() label { return label{name: f.Name} }

func (d DomainCounters) plus(o DomainCounters) DomainCounters {
	return DomainCounters{o.Name, d.Down.plus(o.Down), d.Up.plus(o.Up), addAll(d.Dropped, o.Dropped)}
}

func (r RuleCounters) plus(o RuleCounters) RuleCounters {
	return RuleCounters{o.Domain, o.Number, o.Prefix, r.Down.plus(o.Down), r.Up.plus(o.Up), r.Dropped + o.Dropped}
}

func (f FilterCounters) plus(o FilterCounters) FilterCounters {
	return FilterCounters{o.Name, f.Traffic.plus(o.Traffic), f.Dropped + o.Dropped}
}

type labelled[T any] interface {
	label() label
	plus(T) T
}

// merge adds each of more to the one in sum that has its label. They are in the same order, unless this is the
// first engine, or one is a table ahead.
func merge[T labelled[T]](sum, more []T) []T {
	var places map[label]int
	sum = slices.Grow(sum, max(len(more)-len(sum), 0))
	for i, from := range more {
		if i >= len(sum) || sum[i].label() != from.label() {
			if places == nil {
				places = placesOf(sum)
			}
			var isKnown bool
			i, isKnown = places[from.label()]
			if !isKnown {
				i = len(sum)
				sum = append(sum, *new(T))
			}
		}
		sum[i] = sum[i].plus(from)
	}
	return sum
}

func placesOf[T labelled[T]](list []T) map[label]int {
	places := make(map[label]int, len(list))
	for i, entry := range list {
		places[entry.label()] = i
	}
	return places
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
