//go:build cgo && linux

package dpdk

import (
	"errors"
	"strings"
	"sync"
	"testing"

	"softwired/internal/testkit/nicmodel"
	"softwired/pktio"
)

func (b *bench) expect(nic *nicmodel.NIC, when string, working bool) {
	b.t.Helper()
	nic.Arrive(0, 8)
	receives := b.poll(0) > 0
	sends := b.sends()
	up := b.States()[0].Up
	problem := b.Details()[0].Problem
	if receives != working || sends != working || up != working || (problem == "") != working {
		b.t.Errorf("%s: receives %t, sends %t, up %t, %q", when, receives, sends, up, problem)
	}
}

func TestADeviceComesBackFromAResetButNotFromRemoval(t *testing.T) {
	alone(t, func() {
		nic := nicmodel.New("net_iavf")
		b := open(t, 1, Device{Spec: nic.Spec, VLANs: []int{10}})
		b.expect(nic, "at first", true)
		nic.Report(nicmodel.NeedsReset)
		b.Recover(func() error { return errors.New("stuck") })
		b.expect(nic, "while a worker may still be in the driver", false)
		b.recover()
		b.expect(nic, "after the reset", true)
		if !nic.HasVLAN(10) {
			t.Error("it lost its VLAN")
		}
		if stats := b.Details()[1].Stats; stats["rx_good_packets"] != 3*256 {
			t.Errorf("the driver counted %v", stats)
		}
		nic.Report(nicmodel.Removed)
		b.recover()
		b.expect(nic, "after removal", false)
	})
}

func TestEnasTimerIsRun(t *testing.T) {
	alone(t, func() {
		nic := nicmodel.New("net_ena")
		b := open(t, 1, Device{Spec: nic.Spec})
		for resets := 1; resets <= 2; resets++ {
			nic.Die()
			b.await("a reset", func() bool {
				b.recover()
				return nic.Resets() == resets
			})
		}
		b.expect(nic, "afterwards", true)
	})
}

func TestAVirtualFunctionThatIsSilentOnceItsLinkIsBackIsResetUntilAFrameComes(t *testing.T) {
	alone(t, func() {
		nic := nicmodel.New("net_e1000_igb_vf")
		b := open(t, 1, Device{Spec: nic.Spec})
		nic.SetDown(true)
		if b.States()[0].Up {
			t.Error("it is up")
		}
		nic.SetDown(false)
		b.await("a second reset, since the first brought no frame", func() bool {
			b.recover()
			return nic.Resets() == 2
		})
		b.recover()
		b.expect(nic, "afterwards", true)
		b.recover()
		if part := b.devices[0].parts[0]; part.suspicion != nil || part.silence != 0 {
			t.Errorf("after a frame it is still suspect, and may be silent for %v", part.silence)
		}
	})
}

func TestADriverThatMendsItselfIsDownMeanwhile(t *testing.T) {
	alone(t, func() {
		nic := nicmodel.New("net_bnxt")
		b := open(t, 1, Device{Spec: nic.Spec})
		nic.Report(nicmodel.Recovering)
		b.recover()
		if b.States()[0].Up || !strings.Contains(b.Details()[0].Problem, "recovering") {
			t.Errorf("%+v", b.Details()[0])
		}
		nic.Report(nicmodel.Recovered)
		b.expect(nic, "afterwards", true)
		nic.Report(nicmodel.RecoveryFailed)
		b.recover()
		b.expect(nic, "after a failure", false)
		if nic.Resets() != 0 {
			t.Error("it was reset")
		}
	})
}

// openBond returns an active-backup bond, and its members. The first is the active one.
func openBond(t *testing.T) (b *bench, first, second *nicmodel.NIC) {
	first, second = nicmodel.New("net_iavf"), nicmodel.New("net_iavf")
	b = open(t, 1, Device{Members: []string{first.Spec, second.Spec}, Bond: pktio.ActiveBackup, VLANs: []int{10}})
	b.await("the first member to be active", func() bool { return b.Details()[0].Members[0].Active })
	return b, first, second
}

func TestABondForwardsWhileOneMemberIsSlowToReset(t *testing.T) {
	alone(t, func() {
		b, first, second := openBond(t)
		mac := b.States()[0].MAC
		first.HoldReset(true)
		first.Report(nicmodel.NeedsReset)
		var slow sync.WaitGroup
		slow.Go(b.recover)
		b.await("the reset to begin", first.IsResetting)

		b.recover()
		b.await("the other member", func() bool { return b.States()[0].Up })
		b.expect(second, "meanwhile", true)
		if m := b.Details()[0].Members; m[0].Up || m[0].Problem == "" || second.Sent() != 1 || second.Resets() != 0 {
			t.Errorf("%+v, and the second sent %d", m, second.Sent())
		}

		first.HoldReset(false)
		slow.Wait()
		second.Report(nicmodel.Removed)
		b.recover()
		b.await("the first member to take over", func() bool { return b.Details()[0].Members[0].Active })
		b.expect(first, "afterwards", true)
		if !first.HasVLAN(10) || b.States()[0].MAC != mac {
			t.Errorf("it lost its VLAN or its MAC: %+v", b.States()[0])
		}
	})
}

func TestABondComesBackWhenAllItsMembersWereReset(t *testing.T) {
	alone(t, func() {
		b, first, second := openBond(t)
		for _, nic := range []*nicmodel.NIC{first, second} {
			nic.Report(nicmodel.NeedsReset)
		}
		b.Recover(func() error { return errors.New("stuck") })
		if b.States()[0].Up || b.sends() {
			t.Error("it is up with no member")
		}
		b.recover()
		b.await("a member", func() bool { return b.States()[0].Up })
		if b.Details()[0].Members[1].Active {
			first = second
		}
		b.expect(first, "afterwards", true)
	})
}

func TestAStandbyMemberIsEmptiedAndPassesNothingUp(t *testing.T) {
	alone(t, func() {
		b, _, standby := openBond(t)
		for range 2 * ringSize {
			standby.Arrive(0, 2)
			if b.poll(0) > 0 {
				t.Fatal("a frame came up")
			}
		}
		if standby.Missed() > 0 {
			t.Errorf("it missed %d frames", standby.Missed())
		}
	})
}
