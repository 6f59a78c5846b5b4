package service_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"softwired/internal/bindings"
	"softwired/internal/bindings/cluster"
	"softwired/internal/bindings/store"
	"softwired/internal/testkit/member"
	"softwired/rules"
)

func await(t *testing.T, what string, done func() bool) {
	for end := time.Now().Add(time.Minute); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(end) {
			t.Fatal("gave up waiting for", what)
		}
	}
}

// The first release writes the changes of one transaction last to first.
func TestPortsChangeHandsInOneTransactionOfAnyOrder(t *testing.T) {
	options := cluster.Options{Etcd: []string{member.Start(t)}, Prefix: "/"}
	s, live := startIn(t, options)
	await(t, "etcd", func() bool { return s.ClusterStatus().Outage == "" })
	other, err := cluster.Open(options)
	if err != nil {
		t.Fatal(err)
	}
	defer other.Close()

	for host, reversed := range []bool{false, true} {
		ip := [4]byte{100, 64, 0, byte(host)}
		old := bindings.Record{
			Binding: rules.Binding{IPv4: ip, IPv6: [16]byte{0x3f, 0xff, 15: 1}}, Domain: "residential",
		}
		next := bindings.Record{
			Binding: rules.Binding{IPv4: ip, IPv6: [16]byte{0x3f, 0xff, 15: 2}, PSID: 1, PSIDLength: 2},
			Domain:  "residential",
		}
		if _, err := s.Add(t.Context(), old); err != nil {
			t.Fatal(err)
		}
		changes := []bindings.Change{{Record: old, Removal: "it moved"}, {Record: next}}
		if reversed {
			slices.Reverse(changes)
		}
		now, _ := other.Check(t.Context(), store.Mark{})
		revision, err := other.Write(t.Context(), store.Mark{Cluster: now.Name, Revision: now.Revision}, nil,
			bindings.These(changes...))
		if err != nil {
			t.Fatal(err)
		}
		await(t, "the change", func() bool { return s.ClusterStatus().Revision >= revision })
		if got := live.Load().BindingsOf(netip.AddrFrom4(ip)); len(got) != 1 || got[0].IPv6 != next.IPv6 {
			t.Errorf("reversed %v: the workers have %v, want %v", reversed, got, next.Binding)
		}
	}
}
