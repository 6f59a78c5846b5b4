package relay

import (
	"slices"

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

	Datagrams, MaxDatagrams int // that wait for fragments, in the fullest part of the store
}

// DomainCounters are one domain's part of the Counters.
type DomainCounters struct {
	Name     string
	Down, Up Traffic // forwarded from the internet, and from subscribers
	Dropped  []uint64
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
	for i, from := range o.Domains {
		if i >= len(c.Domains) || c.Domains[i].Name != from.Name {
			// The first engine, or one that is a table ahead of the others.
			if i = slices.IndexFunc(c.Domains, func(d DomainCounters) bool { return d.Name == from.Name }); i < 0 {
				i, c.Domains = len(c.Domains), append(c.Domains, DomainCounters{Name: from.Name})
			}
		}
		d := &c.Domains[i]
		d.Down = Traffic{d.Down.Packets + from.Down.Packets, d.Down.Bytes + from.Down.Bytes}
		d.Up = Traffic{d.Up.Packets + from.Up.Packets, d.Up.Bytes + from.Up.Bytes}
		d.Dropped = addAll(d.Dropped, from.Dropped)
	}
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
	c.read(&e.tally, e.general.Fragments())
	domains := e.tally.Domains[1:]
	c.Domains = slices.Grow(c.Domains[:0], len(domains))[:len(domains)]
	for i := range domains {
		from, d := &domains[i], &c.Domains[i]
		d.Name, d.Down, d.Up = e.setup.table.Domains[i+1], Traffic(from.Down), Traffic(from.Up)
		d.Dropped = append(d.Dropped[:0], from.Dropped[firstDrop:]...)
	}
}

func (c *Counters) read(t *count.Tally, fragments *fragment.Store) {
	held, datagrams, most := fragments.Usage()
	c.Received, c.Forwarded, c.Consumed, c.Held = t.Received, t.Forwarded, t.Consumed, uint64(held)
	c.Datagrams, c.MaxDatagrams = datagrams, most
	c.Dropped = append(c.Dropped[:0], t.Dropped[firstDrop:]...)
}
