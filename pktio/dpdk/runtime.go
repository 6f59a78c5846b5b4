//go:build cgo && linux

package dpdk

/*
#include <stdlib.h>
#include <rte_malloc.h>
#include "binding.h"
*/
import "C"

import (
	"fmt"
	"runtime"
	"sync"
	"unsafe"

	"softwired/pktio"
)

// A Runtime is DPDK with its devices open. A process can have one, once.
type Runtime struct {
	Options
	devices []*device
	pools   []*C.struct_rte_mempool
	queues  []pktio.Queues

	asking  sync.Mutex
	logLock sync.Mutex
	logText [1 << 16]C.char
}

// Open starts DPDK and the devices. An error about one of them is a *DeviceError.
func Open(o Options) (*Runtime, error) {
	runtime.LockOSThread() // rte_errno is the thread's
	defer runtime.UnlockOSThread()
	r := &Runtime{Options: o}
	if err := r.startEAL(); err != nil {
		return nil, err
	}
	if err := r.openDevices(); err != nil {
		r.Close()
		return nil, err
	}
	r.FlushLog()
	return r, nil
}

func (r *Runtime) openDevices() error {
	for i := range r.Devices {
		d := &device{Device: r.Devices[i], runtime: r}
		if err := d.probe(); err != nil {
			return &DeviceError{i, err.Error()}
		}
		r.devices = append(r.devices, d)
		if most := int(min(d.info.max_rx_queues, d.info.max_tx_queues)); most < r.Workers {
			r.Notice(fmt.Sprintf("%s has only %d queue pairs, so only that many of the %d lcores get a worker", d.name, most, r.Workers))
			r.Workers = most
		}
	}
	for worker := range r.Workers {
		if err := r.addQueues(worker); err != nil {
			return err
		}
	}
	for i, d := range r.devices {
		if err := d.start(); err != nil {
			return &DeviceError{i, err.Error()}
		}
	}
	return nil
}

// addQueues makes a worker's queues, and its own pool on each NUMA node that has a device. Devices
// on one node share the pool, so an mbuf just sent, and still in the cache, is the next to be used.
func (r *Runtime) addQueues(worker int) error {
	q := &queues{c: (*C.struct_sw_queues)(C.rte_zmalloc(nil, C.sizeof_struct_sw_queues, C.RTE_CACHE_LINE_SIZE))}
	if q.c == nil {
		return r.outOfMemory()
	}
	q.c.queue = C.uint16_t(worker)
	pools := map[C.int]*C.struct_rte_mempool{}
	for _, d := range r.devices {
		if pools[d.node] == nil {
			if pools[d.node] = r.newPool(d); pools[d.node] == nil {
				return r.outOfMemory()
			}
		}
		d.pools = append(d.pools, pools[d.node])
		q.devices, q.ports = append(q.devices, d.id), append(q.ports, d.Ports)
		for port := pktio.Internet; port <= pktio.Access; port++ {
			if d.Ports&port != 0 {
				q.c.out[port].device, q.c.out[port].pool = d.id, pools[d.node]
			}
		}
	}
	r.queues = append(r.queues, q)
	return nil
}

func (r *Runtime) newPool(first *device) *C.struct_rte_mempool {
	size := 0
	for _, d := range r.devices {
		if d.node == first.node {
			size += poolSize
		}
	}
	name := C.CString(fmt.Sprintf("pool%d", len(r.pools)))
	defer C.free(unsafe.Pointer(name))
	create := func(node C.int) *C.struct_rte_mempool {
		return C.rte_pktmbuf_pool_create(name, C.uint(size), poolCache, 0, C.uint16_t(r.dataRoom()), node)
	}
	pool := create(first.node)
	if pool == nil && first.node != C.SOCKET_ID_ANY {
		r.Notice(fmt.Sprintf("NUMA node %d, where %s is, has too few hugepages; using another node's, which is slower", first.node, first.name))
		pool = create(C.SOCKET_ID_ANY)
	}
	if pool != nil {
		r.pools = append(r.pools, pool)
	}
	return pool
}

func (r *Runtime) outOfMemory() error {
	return fmt.Errorf("[dpdk]: no memory for packet buffers (%w); free %d MB of hugepages, or raise any -m in eal_args to that", lastError(), r.MemoryMB())
}

// Queues returns the queues of each worker.
func (r *Runtime) Queues() []pktio.Queues { return r.queues }

// States returns the state of each device.
func (r *Runtime) States() (all []DeviceState) {
	r.asking.Lock() // a driver's control calls are not safe side by side
	defer r.asking.Unlock()
	for _, d := range r.devices {
		all = append(all, d.state())
	}
	return all
}

// Buffers returns how many mbufs are out of their pools, which includes those that wait in rings.
func (r *Runtime) Buffers() (inUse, total int) {
	for _, pool := range r.pools {
		inUse, total = inUse+int(C.rte_mempool_in_use_count(pool)), total+int(pool.size)
	}
	return inUse, total
}

// Close closes the devices, once the workers have stopped, and returns how many mbufs did not come back.
func (r *Runtime) Close() (leaked int) {
	for _, d := range r.devices {
		C.rte_eth_dev_stop(d.id)
		C.rte_eth_dev_close(d.id)
	}
	leaked, _ = r.Buffers()
	r.FlushLog()
	return leaked
}
