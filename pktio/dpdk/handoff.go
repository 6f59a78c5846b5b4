//go:build cgo && linux

package dpdk

/*
#cgo noescape sw_hand_off
#cgo nocallback sw_hand_off
#cgo nocallback sw_take_over
#include "binding.h"
*/
import "C"

import (
	"slices"
	"time"

	"softwired/pktio"
)

var _ pktio.Rings = (*queues)(nil)

// mayPartFragments reports whether the fragments of one datagram might reach different workers through d.
// Only a NIC that hashes addresses alone is trusted not to part them, and only if its side has no other device.
func (r *Runtime) mayPartFragments(d *device) bool {
	sharesSide := slices.ContainsFunc(r.devices, func(o *device) bool { return o != d && o.Ports&d.Ports != 0 })
	_, isPCI := pktio.DeviceName(d.Spec)
	isTrusted := isPCI && d.hashesAddresses && d.spread == "" && !d.mayHashInner
	return r.Workers > 1 && (!isTrusted || sharesSide)
}

// addInboxes gives every worker an inbox for each device that needs them. The devices must have been started.
func (r *Runtime) addInboxes() error {
	var all []*C.struct_sw_queues
	for _, q := range r.queues {
		all = append(all, q.c)
	}
	for _, q := range r.queues {
		q.all = all
		for i, d := range r.devices {
			if !r.mayPartFragments(d) {
				continue
			}
			q.c.inboxes[i] = C.sw_new_inbox(inboxSize)
			if q.c.inboxes[i] == nil {
				return r.outOfMemory()
			}
		}
	}
	return nil
}

func (q *queues) HandOff(device int, b *pktio.Burst) (lost int) {
	return int(C.sw_hand_off(q.c, C.uint(device), C.uint(len(b.Frames)), &q.all[0], C.uint(len(q.all))))
}

func (q *queues) TakeOver(device int, b *pktio.Burst) {
	n := C.uint(0)
	if q.c.inboxes[device] != nil {
		n = C.sw_take_over(q.c, C.uint(device))
	}
	q.start(device, b, n)
}

func (q *queues) Sleep(most time.Duration) { C.sw_sleep(q.c, C.int64_t(most)) }
