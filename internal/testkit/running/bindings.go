package running

import (
	"context"
	"net/netip"
	"slices"
	"testing"

	"softwired/internal/subscribers/bindings"
	"softwired/rules"
)

// Binding gives a quarter of 100.64.0.1 to the holder with this number.
func Binding(psid, holder int) bindings.Record {
	b := rules.Binding{IPv4: [4]byte{100, 64, 0, 1}, PSID: uint16(psid), PSIDLength: 2}
	b.IPv6 = [16]byte{0x3f, 0xff, 13: byte(psid), 14: byte(holder >> 8), 15: byte(holder)}
	return bindings.Record{Binding: b, Domain: "lw", Source: bindings.FromAPI}
}

// Add adds a binding.
func (r *Relay) Add(t testing.TB, b bindings.Record) {
	if _, err := r.Bindings.Add(context.Background(), b); err != nil {
		t.Error(err)
	}
}

// Remove removes one.
func (r *Relay) Remove(t testing.TB, b bindings.Record) {
	if _, err := r.Bindings.Remove(context.Background(), b.Domain, b.Binding); err != nil {
		t.Error(err)
	}
}

// BindingsOf returns all of a table's.
func BindingsOf(table *rules.Table) []rules.Bound {
	return slices.Collect(table.Bindings(netip.IPv4Unspecified()))
}

// Bound returns the bindings that the workers use.
func (r *Relay) Bound() (all []rules.Bound) {
	r.ReadTable(func(table *rules.Table) { all = BindingsOf(table) })
	return all
}
