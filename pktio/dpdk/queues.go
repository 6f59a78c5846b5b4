//go:build cgo && linux

package dpdk

/*
#cgo noescape sw_send
#cgo nocallback sw_send
#cgo nocallback sw_receive
#include "binding.h"
*/
import "C"

import (
	"fmt"
	"unsafe"

	"softwired/pktio"
)

// Each of these fails to compile if the two languages disagree.
var (
	_ [pktio.MaxBurst]struct{}                        = [C.SW_MAX_BURST]struct{}{}
	_ [unsafe.Sizeof(pktio.Frame{})]struct{}          = [C.sizeof_struct_sw_frame]struct{}{}
	_ [unsafe.Offsetof(pktio.Frame{}.Out)]struct{}    = [unsafe.Offsetof(C.struct_sw_frame{}.out)]struct{}{}
	_ [unsafe.Sizeof(pktio.Extra{})]struct{}          = [C.sizeof_struct_sw_extra]struct{}{}
	_ [unsafe.Offsetof(pktio.Extra{}.Weight)]struct{} = [unsafe.Offsetof(C.struct_sw_extra{}.weight)]struct{}{}
	_ [pktio.MaxLinks]struct{}                        = [C.SW_MAX_LINKS]struct{}{}
	_ [unsafe.Offsetof(pktio.Frame{}.Link)]struct{}   = [unsafe.Offsetof(C.struct_sw_frame{}.link)]struct{}{}
	_ [unsafe.Offsetof(pktio.Extra{}.Link)]struct{}   = [unsafe.Offsetof(C.struct_sw_extra{}.link)]struct{}{}
	_ [unsafe.Offsetof(pktio.Frame{}.Worker)]struct{} = [unsafe.Offsetof(C.struct_sw_frame{}.worker)]struct{}{}
	_ [C.RTE_PKTMBUF_HEADROOM - pktio.Headroom]struct{}
)

// queues implements pktio.Queues.
type queues struct {
	c       *C.struct_sw_queues
	devices []C.uint16_t
	links   []pktio.LinkSet
	all     []*C.struct_sw_queues // of every worker
}

// Attach gives the thread an lcore ID, and with that its own cache in each mbuf pool.
func (q *queues) Attach() error {
	if C.rte_thread_register() != 0 {
		return fmt.Errorf("DPDK has no room for another worker (%w); name fewer lcores", lastError())
	}
	return nil
}

func (q *queues) Detach()      { C.rte_thread_unregister() }
func (q *queues) Devices() int { return len(q.devices) }

func (q *queues) Receive(device int, b *pktio.Burst) {
	q.start(device, b, C.sw_receive(q.c, q.devices[device]))
	if q.c.inboxes[device] != nil {
		b.Worker = int(q.c.queue) + 1
		b.Workers = len(q.all)
	}
}

// start makes b the first n frames in hand.
func (q *queues) start(device int, b *pktio.Burst, n C.uint) {
	b.Reset()
	b.Links = q.links[device]
	b.Frames = (*[pktio.MaxBurst]pktio.Frame)(unsafe.Pointer(&q.c.frames))[:n]
}

func (q *queues) Send(b *pktio.Burst) (lost int) {
	extras := (*C.struct_sw_extra)(unsafe.Pointer(unsafe.SliceData(b.Extras)))
	arena := (*C.uint8_t)(unsafe.SliceData(b.Arena))
	return int(C.sw_send(q.c, C.uint(len(b.Frames)), extras, C.uint(len(b.Extras)), arena))
}
