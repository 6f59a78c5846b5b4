package bindings

import (
	"net/netip"

	"softwired/internal/api"
	"softwired/rules"
)

// A Churn is how a new list changes the bindings of one domain. A binding that only gets a new customer is no part.
type Churn struct {
	Domain         string
	Had            int             // all that the domain has, from any source
	Removed, Added []rules.Binding // Added is needed only if some are removed

	// Unended says that the list's file has no final line end. LastRow is then its last binding, if it has any.
	Unended        bool
	LastRow        rules.Binding
	RenamesLastRow bool // that binding gets another customer
}

// A Toll is what a Churn does to subscribers.
type Toll struct {
	api.Affected
	// Vanished are the bindings of which the list has neither the ports nor the holder.
	Vanished       int
	ChangesLastRow bool // the last row takes the place of another binding
}

// Toll counts a subscriber who gets another binding as changed, and any other as lost.
func (c *Churn) Toll() Toll {
	const examples = 3
	t := Toll{Affected: api.Affected{Domain: c.Domain}, ChangesLastRow: c.RenamesLastRow}
	if len(c.Removed) == 0 {
		return t
	}
	holders := make(map[[16]byte]bool, len(c.Added))
	keys := make(map[Key]bool, len(c.Added))
	for i := range c.Added {
		holders[c.Added[i].IPv6] = true
		keys[KeyOf(&c.Added[i])] = true
	}
	lastKey := KeyOf(&c.LastRow)
	for i := range c.Removed {
		b := &c.Removed[i]
		if holders[b.IPv6] {
			t.Change++
		} else {
			t.Lose++
		}
		if !holders[b.IPv6] && !keys[KeyOf(b)] {
			t.Vanished++
		}
		if keys[lastKey] && (KeyOf(b) == lastKey || b.IPv6 == c.LastRow.IPv6) {
			t.ChangesLastRow = true
		}
		if len(t.Examples) < examples {
			t.Examples = append(t.Examples, netip.PrefixFrom(netip.AddrFrom16(b.IPv6), 128))
		}
	}
	return t
}

// Empties reports whether the domain would be left with no binding.
func (c *Churn) Empties() bool { return c.Had > 0 && len(c.Removed) >= c.Had+len(c.Added) }
