//go:build cgo && linux

package dpdk

/*
#include "binding.h"
*/
import "C"

import (
	"net"
	"runtime"
	"slices"
	"sync"
	"time"
)

// A trouble is why a NIC is out of service.
type trouble int

const (
	noTrouble trouble = iota
	noCarrier         // it is in a bond, whose driver would not notice that its link is down
	wasReset
	wasRemoved
)

// A condition is how a NIC is doing. The runtime's lock guards it.
type condition struct {
	trouble trouble
	failure error // of the last try at a repair
	claimed bool  // a repair is under way, without the lock, and nobody else may touch the NIC
	hasLeft bool  // its bond

	suspicion *suspicion    // nil unless it may have been reset without a word
	silence   time.Duration // that it is allowed next; 0 stands for the shortest
}

// A suspicion is how a NIC stood when its link came back, or when it was last started again.
type suspicion struct {
	upSince  time.Time
	received uint64
}

// How long a suspect NIC may be silent. The time doubles with each restart that does not help.
const (
	shortestSilence = 2 * time.Second // gateways answer every second
	longestSilence  = 32 * time.Second
)

// wasResetUnseen reports whether a suspect NIC has received nothing for a while.
func (n *nic) wasResetUnseen() bool {
	var stats C.struct_rte_eth_stats
	if n.suspicion == nil || !n.isInService() {
		return false
	}
	if up, _ := n.link(); !up || C.rte_eth_stats_get(n.id, &stats) != 0 {
		return false
	}
	silence := max(n.silence, shortestSilence)
	switch s := n.suspicion; {
	case s.upSince.IsZero():
		*s = suspicion{time.Now(), uint64(stats.ipackets)}
	case uint64(stats.ipackets) != s.received:
		n.suspicion = nil
		n.silence = 0
	case time.Since(s.upSince) > silence:
		n.silence = min(2*silence, longestSilence)
		return true
	}
	return false
}

// problem says why a NIC is out of service, unless that is only a link that is down.
func (n *nic) problem() string {
	switch {
	case n.trouble == wasRemoved:
		return "the device was removed, or has failed; put it back, and restart the relay"
	case n.trouble == wasReset && n.failure == nil:
		return "the device was reset"
	case n.trouble == wasReset:
		return "the device was reset, and is being tried again: " + n.failure.Error()
	case n.failure != nil:
		return "the device is being tried again: " + n.failure.Error()
	case n.trouble == noTrouble && bool(C.sw_is_recovering(n.id)):
		return "the device's driver is recovering from a fault"
	}
	return ""
}

func (n *nic) isInService() bool { return n.trouble == noTrouble && !bool(C.sw_is_recovering(n.id)) }

func (d *device) partsInService() []*nic {
	return slices.DeleteFunc(slices.Clone(d.parts), func(n *nic) bool { return !n.isInService() })
}

// Recover takes out of service each NIC that was removed, and starts again each that asks for a reset,
// as a virtual function does after its physical one's. A bond goes on with its other members meanwhile.
// wait must return once every worker has finished the burst that it had in hand, or else an error.
//
// A reset can take most of a minute, during which the runtime's other methods answer as usual. Call Recover a few times
// a second, each time on a new goroutine: it leaves alone the NICs that an earlier call is still busy with.
func (r *Runtime) Recover(wait func() error) {
	var repairs sync.WaitGroup
	r.asking.Lock()
	for _, d := range r.devices {
		for _, part := range d.parts {
			if d.claim(part) {
				repairs.Go(func() { d.repair(part, part.trouble, wait) })
			}
		}
	}
	r.asking.Unlock()
	repairs.Wait()
}

// claim takes in what a NIC has reported, and reports whether the caller must now repair it.
func (d *device) claim(n *nic) bool {
	if n.claimed {
		return false
	}
	events := &C.sw_devices[n.id]
	if bool(C.sw_take(&events.reset)) || n.wasResetUnseen() {
		n.trouble = max(n.trouble, wasReset)
	}
	if C.sw_take(&events.removed) {
		n.trouble = wasRemoved
	}
	if d.isBond() && n.blindLink && !isRunning(n.kernelSide()) {
		n.trouble = max(n.trouble, noCarrier)
	}
	n.claimed = n.trouble != noTrouble
	return n.claimed
}

// repair does what can be done for a claimed NIC now, and gives up the claim.
func (d *device) repair(n *nic, why trouble, wait func() error) {
	runtime.LockOSThread() // rte_errno is the thread's
	defer runtime.UnlockOSThread()
	restart := d.restart
	if d.isBond() {
		restart = d.restartMember
	}
	isBack, err := restart(n, why, wait)

	d.runtime.asking.Lock()
	defer d.runtime.asking.Unlock()
	n.claimed = false
	n.failure = err
	if !isBack {
		return
	}
	n.trouble = noTrouble
	if n.missesResets {
		// Its driver reports a good start even if the physical function did not answer. Only a frame proves one.
		n.suspicion = &suspicion{}
	}
	n.failure = d.filter()
	if n.failure != nil {
		n.trouble = why
		return
	}
	C.sw_pause(d.id, false)
	if why == wasReset {
		d.runtime.Notice(n.name + " was reset, and is in service again")
	}
}

func (d *device) restart(n *nic, why trouble, wait func() error) (isBack bool, err error) {
	C.sw_pause(d.id, true)
	if why == wasRemoved || wait() != nil {
		return false, nil
	}
	if err = d.reset(n); err == nil {
		err = d.start()
	}
	return err == nil, err
}

func (d *device) reset(n *nic) error {
	C.rte_eth_dev_stop(n.id)
	if code := C.rte_eth_dev_reset(n.id); code != 0 && code != -C.ENOTSUP {
		return d.fail("reset it", code, "check its physical function")
	}
	return nil
}

// canRejoin reports whether a member's trouble may be over.
func (n *nic) canRejoin(why trouble) bool {
	return why == wasReset || why == noCarrier && isRunning(net.InterfaceByName(n.iface))
}
