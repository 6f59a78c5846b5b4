package service_test

import (
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"softwired/internal/subscribers/bindings"
	"softwired/internal/subscribers/bindings/cluster"
	"softwired/internal/subscribers/bindings/service"
	"softwired/internal/subscribers/bindings/store"
	"softwired/internal/testkit/member"
	"softwired/internal/testkit/running"
	"softwired/rules"
)

func TestPortsChangeHandsInOneTransactionOfAnyOrder(t *testing.T) {
	endpoint := member.Start(t)
	s, live := startIn(t, member.Connect(t, endpoint))
	running.Await(t, "etcd", func() bool { return s.Replica.Status().Outage == "" })
	other := cluster.New(member.Connect(t, endpoint), "other")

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
		running.Await(t, "the change", func() bool { return s.Replica.Status().Revision >= revision })
		if got := live.Load().BindingsOf(netip.AddrFrom4(ip)); len(got) != 1 || got[0].IPv6 != next.IPv6 {
			t.Errorf("reversed %v: the workers have %v, want %v", reversed, got, next.Binding)
		}
	}
}

func TestABurstToTwoRelaysKeepsToTheLimitOfLeases(t *testing.T) {
	endpoint := member.Start(t)
	var relays [2]*service.Service
	for i := range relays {
		relays[i], _ = startIn(t, member.Connect(t, endpoint))
		running.Await(t, "etcd", func() bool { return relays[i].Replica.Status().Outage == "" })
	}
	var clients sync.WaitGroup
	var leased atomic.Int32
	for i := range byte(24) {
		clients.Go(func() {
			b := rules.Binding{IPv4: [4]byte{100, 64, 0, i}, IPv6: [16]byte{0x3f, 0xff, 15: 1 + i}}
			lease := bindings.Record{Binding: b, Domain: "residential", Source: bindings.FromDHCP, Expires: 1 << 33}
			if relays[i%2].Lease(t.Context(), lease) == nil {
				leased.Add(1)
			}
		})
	}
	clients.Wait()
	if leased.Load() != 4 {
		t.Errorf("one subscriber got %d leases, want 4", leased.Load())
	}
}
