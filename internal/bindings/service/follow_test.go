package service_test

import (
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"softwired/internal/bindings"
	"softwired/internal/bindings/cluster"
	"softwired/internal/bindings/service"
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
	endpoint := member.Start(t)
	s, live := startIn(t, member.Connect(t, endpoint))
	await(t, "etcd", func() bool { return s.ClusterStatus().Outage == "" })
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
		await(t, "the change", func() bool { return s.ClusterStatus().Revision >= revision })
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
		await(t, "etcd", func() bool { return relays[i].ClusterStatus().Outage == "" })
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
