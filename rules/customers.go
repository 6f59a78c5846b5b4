package rules

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"slices"
	"sync"
)

// Customers are the operator's own names for some bindings. The table only carries them. However many there are,
// the collector has two pointers to follow. Once Of has been called, Add must not be.
type Customers struct {
	entries []customer
	text    []byte
	sorted  sync.Once
}

type customer struct {
	ports      uint64
	start, end uint32 // in the text
}

func portsOf(b *Binding) uint64 {
	return uint64(binary.BigEndian.Uint32(b.IPv4[:]))<<32 | uint64(b.PSID)<<8 | uint64(b.PSIDLength)
}

// Add names the binding that has b's address and ports, and returns c, which may have been nil.
func (c *Customers) Add(b *Binding, name string) *Customers {
	if name == "" {
		return c
	}
	if c == nil {
		c = &Customers{}
	}
	c.entries = append(c.entries, customer{portsOf(b), uint32(len(c.text)), uint32(len(c.text) + len(name))})
	c.text = append(c.text, name...)
	return c
}

// Of returns the name of the binding that has b's address and ports, or nothing. It is safe for concurrent use.
func (c *Customers) Of(b *Binding) string {
	at, found := slices.BinarySearchFunc(c.inOrder(), customer{ports: portsOf(b)}, byPorts)
	if !found {
		return ""
	}
	return string(c.text[c.entries[at].start:c.entries[at].end])
}

// Named returns the address and ports of each binding that has a name, in whichever case of letters.
func (c *Customers) Named(name string) (all []Binding) {
	wanted := []byte(name)
	for _, e := range c.inOrder() {
		if bytes.EqualFold(c.text[e.start:e.end], wanted) {
			b := Binding{PSID: uint16(e.ports >> 8), PSIDLength: uint8(e.ports)}
			binary.BigEndian.PutUint32(b.IPv4[:], uint32(e.ports>>32))
			all = append(all, b)
		}
	}
	return all
}

// Equal reports whether two give the same names to the same bindings.
func (c *Customers) Equal(other *Customers) bool {
	return slices.EqualFunc(c.inOrder(), other.inOrder(), func(a, b customer) bool {
		return a.ports == b.ports && bytes.Equal(c.text[a.start:a.end], other.text[b.start:b.end])
	})
}

func byPorts(a, b customer) int { return cmp.Compare(a.ports, b.ports) }

func (c *Customers) inOrder() []customer {
	if c == nil {
		return nil
	}
	c.sorted.Do(func() { slices.SortStableFunc(c.entries, byPorts) })
	return c.entries
}
