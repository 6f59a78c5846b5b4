//go:build cgo && linux

package dpdk

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"softwired/internal/testkit/nicmodel"
	"softwired/pktio"
)

// The clock is made up. Frames come at 14 Mpps, a worker takes 50 ns for each, and it pauses for 200 µs every 5 ms.
func TestIntelsRingsAreRefilledAsFastAsTheyAreEmptied(t *testing.T) {
	forEachDriver(t, "net_i40e net_ice net_iavf", func(t *testing.T, driver string) {
		nic := nicmodel.New(driver)
		b := open(t, 1, Device{Spec: nic.Spec})
		var now, paused int // in nanoseconds
		arrived := 0
		for now < 100e6 {
			now += 100 + 50*b.poll(0)
			if now-paused > 5e6 {
				now += 200e3
				paused = now
			}
			nic.Arrive(0, now*14/1000-arrived)
			arrived = now * 14 / 1000
		}
		if nic.Missed() > 0 {
			t.Errorf("it missed %d of %d frames", nic.Missed(), arrived)
		}

		// A worker knows that it is overloaded only by bursts that stay full.
		for i := range 100 {
			nic.Arrive(0, 2*pktio.MaxBurst)
			if got := b.poll(0); got != pktio.MaxBurst {
				t.Fatalf("under overload, burst %d had %d frames", i, got)
			}
		}
	})
}

func TestOneFullQueueDoesNotStallTheOthers(t *testing.T) {
	alone(t, func() {
		nic := nicmodel.New("net_ixgbe")
		b := open(t, 2, Device{Spec: nic.Spec})
		nic.Arrive(0, 2*ringSize)
		nic.Arrive(1, 8)
		if got := b.poll(1); got != 8 {
			t.Errorf("the second worker got %d frames", got)
		}
	})
}

// describeRule names the headers of a rule's sample, and checks that its mask covers just the outer addresses.
func describeRule(t *testing.T, rule nicmodel.Rule) string {
	var names []string
	for _, layer := range gopacket.NewPacket(rule.Sample, layers.LayerTypeEthernet, gopacket.Default).Layers()[1:] {
		names = append(names, layer.LayerType().String())
	}
	marked := slices.Clone(rule.Sample)
	for i := range marked {
		marked[i] |= rule.Mask[i]
	}
	outer := gopacket.NewPacket(marked, layers.LayerTypeEthernet, gopacket.Default).NetworkLayer().NetworkFlow()
	addresses := slices.Concat(outer.Src().Raw(), outer.Dst().Raw())
	if !bytes.Equal(addresses, bytes.Trim(rule.Mask, "\x00")) || bytes.Contains(addresses, []byte{0}) {
		t.Errorf("the mask for %v is %x", names, rule.Mask)
	}
	return strings.Join(names, "/")
}

func TestIntel800NICsAreAskedToSpreadTunnelsAndFragments(t *testing.T) {
	forEachDriver(t, "net_ice net_iavf", func(t *testing.T, driver string) {
		nic := nicmodel.New(driver)
		b := open(t, 2, Device{Spec: nic.Spec})
		for _, when := range []string{"at first", "after a reset"} {
			var got []string
			for _, rule := range nic.Rules() {
				got = append(got, describeRule(t, rule))
			}
			for _, want := range []string{
				"IPv4/Fragment", "IPv6/IPv6Fragment", "IPv6/IPv4/TCP", "IPv6/IPv4/UDP", "IPv6/IPv4/ICMPv4",
				"IPv6/IPv4/Fragment", "IPv4/IPv6/TCP", "IPv4/IPv6/UDP", "IPv4/IPv6/IPv6Fragment",
			} {
				if !slices.ContainsFunc(got, func(text string) bool { return strings.HasPrefix(text, want) }) {
					t.Errorf("%s, there is no rule for %s among %v", when, want, got)
				}
			}
			nic.Report(nicmodel.NeedsReset)
			b.recover()
		}
		if b.noticed("refused") {
			t.Error(b.notices)
		}
	})
}

func TestANICThatRefusesTheRulesForwardsAndSaysSo(t *testing.T) {
	alone(t, func() {
		nic := nicmodel.New("net_ice")
		nic.RefuseRules()
		b := open(t, 2, Device{Spec: nic.Spec})
		nic.Arrive(0, 8)
		if b.poll(0) != 8 || !b.noticed("refused the rules that spread tunnels") {
			t.Error(b.notices)
		}
	})
}

func TestBnxtIsAskedToHashTheOuterHeader(t *testing.T) {
	alone(t, func() {
		nic := nicmodel.New("net_bnxt")
		open(t, 2, Device{Spec: nic.Spec})
		if !nic.HashesOuterHeader() {
			t.Error("it was not")
		}
	})
}

func TestAVLANDoesNotHideAnUntaggedLink(t *testing.T) {
	forEachDriver(t, "mlx5_pci net_mlx4 net_i40e", func(t *testing.T, driver string) {
		nic := nicmodel.New(driver)
		b := open(t, 1, Device{Spec: nic.Spec, VLANs: []int{10}})
		if err := b.Filter(0, []int{10, 20}, nil); err != nil {
			t.Fatal(err)
		}
		nic.Arrive(0, 8)
		if got := b.poll(0); got != 8 || nic.HasVLAN(20) != (driver == "net_i40e") {
			t.Errorf("%d untagged frames came, and VLAN 20 is registered: %t", got, nic.HasVLAN(20))
		}
	})
}
