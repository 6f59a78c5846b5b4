//go:build cgo && linux

package dpdk

/*
#include "binding.h"
*/
import "C"

import "cmp"

const (
	wasRemoved = "the device was removed; put it back, and restart the relay"
	wasReset   = "the device was reset"
)

// Recover takes out of service each device that was removed, and starts again each that asks for a reset,
// as a virtual function does after its physical one's. Call it a few times a second. wait must return
// once every worker has finished the burst that it had in hand, or else an error.
func (r *Runtime) Recover(wait func() error) {
	r.asking.Lock()
	defer r.asking.Unlock()
	for _, d := range r.devices {
		for _, part := range d.parts {
			switch events := &C.sw_devices[part.id]; {
			case bool(C.sw_take(&events.removed)) && !d.isBond(): // a bond goes on with its other members
				d.problem = wasRemoved
			case bool(C.sw_take(&events.reset)):
				d.problem = cmp.Or(d.problem, wasReset)
			}
		}
		if d.problem == "" {
			continue
		}
		C.sw_pause(d.id, true)
		if d.problem == wasRemoved || wait() != nil {
			continue
		}
		if err := d.restart(); err != nil {
			d.problem = wasReset + ", and is being tried again: " + err.Error()
			continue
		}
		d.problem = ""
		C.sw_pause(d.id, false)
		d.notice("was reset, and is in service again")
	}
}

func (d *device) restart() error {
	C.rte_eth_dev_stop(d.id)
	for _, part := range d.parts {
		if code := C.rte_eth_dev_reset(part.id); code != 0 && code != -C.ENOTSUP {
			return d.fail("reset it", code, "check its physical function")
		}
	}
	if err := d.start(); err != nil {
		return err
	}
	return d.filter()
}

// injectEvent does what a driver does to ask for a reset, or to say that a device is gone. No emulated one ever does.
func (d *device) injectEvent(removal bool) {
	if removal {
		C.sw_event(d.id, C.RTE_ETH_EVENT_INTR_RMV, nil, nil)
	} else {
		C.sw_event(d.id, C.RTE_ETH_EVENT_INTR_RESET, nil, nil)
	}
}
