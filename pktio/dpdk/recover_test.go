//go:build cgo && linux

package dpdk

import (
	"errors"
	"runtime"
	"testing"

	"softwired/lcore"
	"softwired/pktio"
)

// A null device receives frames without end, and takes whatever is sent.
func TestADeviceComesBackFromAResetButNotFromRemoval(t *testing.T) {
	runtime.LockOSThread()
	r, err := Open(Options{
		Devices:      []Device{{Spec: "net_null0", Ports: pktio.Internet}, {Spec: "net_null1", Ports: pktio.Access}},
		Workers:      1,
		ControlCores: lcore.Cores(),
		EALArgs:      []string{"--no-huge"},
		Notice:       func(string) {},
		Debug:        func(string) {},
	})
	if err != nil {
		t.Fatal(err)
	}
	expect := func(when string, working bool) {
		t.Helper()
		var b pktio.Burst
		q := r.Queues()[0]
		q.Receive(0, &b)
		receives := len(b.Frames) > 0
		q.Send(&b)
		q.Receive(1, &b)
		b.Frames[0].Out = pktio.Internet
		sends := q.Send(&b) == 0
		up := r.States()[0].Up
		if receives != working || sends != working || up != working || (r.Details()[0].Problem == "") != working {
			t.Errorf("%s: receives %t, sends %t, up %t, %+v", when, receives, sends, up, r.Details()[0])
		}
	}
	expect("at first", true)
	r.devices[0].injectEvent(false)
	r.Recover(func() error { return errors.New("stuck") })
	expect("while a worker may still be in the driver", false)
	r.Recover(func() error { return nil })
	expect("after the reset", true)
	if stats := r.Details()[1].Stats; stats["rx_good_packets"] != 3*pktio.MaxBurst {
		t.Errorf("the driver counted %v", stats)
	}
	r.devices[0].injectEvent(true)
	r.Recover(func() error { return nil })
	expect("after removal", false)
	if leaked := r.Close(); leaked != 0 {
		t.Errorf("%d mbufs did not come back", leaked)
	}
}
