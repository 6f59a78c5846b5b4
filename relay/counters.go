package relay

import (
	"slices"

	"softwired/pktio"
	"softwired/relay/internal/fragment"
	"softwired/relay/internal/verdict"
)

// Counters say what became of every frame: Received is the sum of Forwarded, Consumed, Held and Dropped.
type Counters struct {
	Received, Forwarded, Consumed uint64
	Held                          uint64   // now, as fragments
	Dropped                       []uint64 // in the order of DropReasons
	Domains                       []DomainCounters

	Datagrams, MaxDatagrams int // that wait for fragments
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
	t := &e.tally
	t.read(c, e.fragments)
	c.Domains = slices.Grow(c.Domains[:0], len(t.domains)-1)[:len(t.domains)-1]
	for i := range c.Domains {
		from, d := &t.domains[i+1], &c.Domains[i]
		d.Name, d.Down, d.Up = e.setup.names[i+1], from.down, from.up
		d.Dropped = append(d.Dropped[:0], from.dropped[firstDrop:]...)
	}
}

func (t *tally) read(c *Counters, fragments *fragment.Store) {
	held, datagrams := fragments.Held()
	c.Received, c.Forwarded, c.Consumed, c.Held = t.received, t.forwarded, t.consumed, uint64(held)
	c.Datagrams, c.MaxDatagrams = datagrams, fragment.Datagrams
	c.Dropped = append(c.Dropped[:0], t.dropped[firstDrop:]...)
}

// A tally is one engine's counters.
type tally struct {
	received, forwarded, consumed uint64
	domains                       []domainTally // the first is for frames of no domain
	dropped                       [verdict.Count]uint64
}

// A domainTally fills whole cache lines, and so shares none with another worker's.
type domainTally struct {
	down, up Traffic
	dropped  [verdict.Count]uint64
	_        [-(32 + 8*int(verdict.Count)) & 63]byte
}

func (t *Traffic) add(packets, bytes int) {
	t.Packets += uint64(packets)
	t.Bytes += uint64(bytes)
}

func (t *tally) count(v verdict.Verdict, j *job, domain int) {
	switch {
	case v == verdict.Held: // the fragment store counts those
	case v == verdict.Consumed:
		t.consumed += uint64(j.frames)
	case v != verdict.Forwarded:
		t.drop(v, domain, j.frames)
	case j.port == pktio.Internet:
		t.forwarded += uint64(j.frames)
		t.domains[domain].down.add(j.frames, j.bytes)
	default:
		t.forwarded += uint64(j.frames)
		t.domains[domain].up.add(j.frames, j.bytes)
	}
}

func (t *tally) drop(v verdict.Verdict, domain, frames int) {
	t.dropped[v] += uint64(frames)
	t.domains[domain].dropped[v] += uint64(frames)
}

// renumber moves each domain's counters to its place in s. Only a change in the list of domains
// makes it allocate.
func (e *Engine) renumber(s *Setup) {
	var old []string
	if e.setup != nil {
		if old = e.setup.names; &old[0] == &s.names[0] || slices.Equal(old, s.names) {
			return
		}
	}
	place := make(map[string]int, len(s.names))
	for i, name := range s.names[1:] {
		place[name] = i + 1
	}
	domains := make([]domainTally, len(s.names))
	for i := 1; i < len(old); i++ {
		domains[place[old[i]]] = e.tally.domains[i]
	}
	e.tally.domains = domains
	e.fragments.Renumber(func(domain int) int { return place[old[domain]] })
}
