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
	"slices"
	"sync"
	"unsafe"

	"softwired/pktio"
)

// A Runtime is DPDK with its devices open. A process can have one, once.
type Runtime struct {
	Options
	devices []*device
	pools   []*C.struct_rte_mempool
	queues  []*queues

	closing   chan struct{}
	mainLcore sync.WaitGroup

	asking  sync.Mutex // a driver's control calls are not safe side by side
	logLock sync.Mutex
	logText [1 << 16]C.char
}

// Open starts DPDK and the devices. An error about one of them is a *DeviceError.
func Open(o Options) (*Runtime, error) {
	runtime.LockOSThread() // rte_errno is the thread's
	defer runtime.UnlockOSThread()
	r := &Runtime{Options: o, closing: make(chan struct{})}
	r.planXDP()
	started := make(chan error)
	opened := make(chan struct{})
	r.mainLcore.Go(func() { r.runMainLcore(started, opened) })
	if err := <-started; err != nil {
		return nil, err
	}
	err := r.openDevices()
	close(opened)
	if err != nil {
		r.Close()
		return nil, err
	}
	r.FlushLog()
	return r, nil
}

func (r *Runtime) openDevices() error {
	for i := range r.Devices {
		d := &device{Device: r.Devices[i], runtime: r}
		r.devices = append(r.devices, d)
		if err := d.probe(i); err != nil {
			return &DeviceError{i, err.Error()}
		}
		n, err := d.sizeRings()
		d.mbufs = n + poolSlack
		if err != nil {
			return &DeviceError{i, err.Error()}
		}
		if most := d.maxQueues(); most < r.Workers {
			r.Notice(fmt.Sprintf("%s has only %d queue pairs, so only that many of the %d lcores get a worker",
				d.name, most, r.Workers))
			r.Workers = most
		}
	}
	if err := r.addPools(); err != nil {
		return err
	}
	for worker := range r.Workers {
		if err := r.addQueues(worker); err != nil {
			return err
		}
	}
	for i, d := range r.devices {
		err := d.matchChannels()
		if err == nil {
			err = d.start()
		}
		if err == nil {
			err = d.filter()
		}
		if err == nil {
			err = d.checkPool()
		}
		if err != nil {
			return &DeviceError{i, err.Error()}
		}
	}
	return r.addInboxes()
}

// addPools makes one pool on each NUMA node that has a device.
// Workers share it, so that a queue with MBUF_FAST_FREE can send a frame that another worker received. Each has its own
// cache in the pool, in which an mbuf just sent is the next to be used.
// An AF_XDP device has a pool of its own, since the kernel takes no buffer that is larger than a page.
func (r *Runtime) addPools() error {
	mbufs := map[C.int]int{} // of one worker, on each node
	for _, d := range r.devices {
		if !isXDP(d.Spec) {
			mbufs[d.node] += d.mbufs
		}
	}
	pools := map[C.int]*C.struct_rte_mempool{}
	for _, d := range r.devices {
		switch {
		case isXDP(d.Spec):
			d.pool = r.newPool(d, r.Workers*d.mbufs, xdpDataRoom)
		case pools[d.node] == nil:
			d.pool = r.newPool(d, r.Workers*mbufs[d.node], r.dataRoom())
			pools[d.node] = d.pool
		default:
			d.pool = pools[d.node]
		}
		if d.pool == nil {
			return r.outOfMemory()
		}
	}
	return nil
}

func (r *Runtime) addQueues(worker int) error {
	q := &queues{c: (*C.struct_sw_queues)(C.rte_zmalloc(nil, C.sizeof_struct_sw_queues, C.RTE_CACHE_LINE_SIZE))}
	if q.c == nil {
		return r.outOfMemory()
	}
	q.c.queue = C.uint16_t(worker)

	for _, d := range r.devices {
		q.devices = append(q.devices, d.id)
		q.links = append(q.links, d.Links)
		q.c.devices++
		q.c.out[q.c.devices].device = d.id
		q.c.out[q.c.devices].pool = d.pool
		for link := range q.c.box {
			if d.Links.Has(link) {
				q.c.box[link] = q.c.devices
			}
		}
	}
	r.queues = append(r.queues, q)
	return nil
}

func (r *Runtime) newPool(first *device, size, dataRoom int) *C.struct_rte_mempool {
	name := C.CString(fmt.Sprintf("pool%d", len(r.pools)))
	defer C.free(unsafe.Pointer(name))
	create := func(node C.int) *C.struct_rte_mempool {
		return C.rte_pktmbuf_pool_create(name, C.uint(size), poolCache, 0, C.uint16_t(dataRoom), node)
	}
	pool := create(first.node)
	if pool == nil && first.node != C.SOCKET_ID_ANY {
		r.Notice(fmt.Sprintf("NUMA node %d, where %s is, has too few hugepages; using another node's, which is slower",
			first.node, first.name))
		pool = create(C.SOCKET_ID_ANY)
	}
	if pool != nil {
		r.pools = append(r.pools, pool)
	}
	return pool
}

// checkPool catches a driver that fills more rings than its quirk says, which would then receive nothing.
func (d *device) checkPool() error {
	if int(C.rte_mempool_avail_count(d.pool)) < d.runtime.Workers*poolSlack/2 {
		return fmt.Errorf("its driver, %s, took nearly all of %d packet buffers; "+
			"please report this, and use the kernel's interface meanwhile", d.driver, d.pool.size)
	}
	return nil
}

func (r *Runtime) outOfMemory() error {
	return fmt.Errorf("[dpdk]: no memory for packet buffers (%w); "+
		"free %d MB of hugepages, or raise any -m in eal_args to that", lastError(), r.MemoryMB())
}

// Queues returns the queues of each worker. They implement pktio.Rings too.
func (r *Runtime) Queues() (all []pktio.Queues) {
	for _, q := range r.queues {
		all = append(all, q)
	}
	return all
}

// Filter has a device pass up the frames of these VLANs and multicast groups, in place of those that it had.
func (r *Runtime) Filter(device int, vlans []int, groups [][6]byte) error {
	r.asking.Lock()
	defer r.asking.Unlock()
	d := r.devices[device]
	if slices.Equal(vlans, d.VLANs) && slices.Equal(groups, d.groups) {
		return nil
	}
	unwanted := slices.DeleteFunc(slices.Clone(d.VLANs), func(vlan int) bool { return slices.Contains(vlans, vlan) })
	d.VLANs = vlans
	d.groups = groups
	d.removeVLANs(unwanted)
	err := d.filter() // a NIC that is out of service gets them when it is started again
	if err != nil {
		d.groups = nil // so that the next call tries again
	}
	return err
}

// Buffers returns how many mbufs are out of their pools, which includes those that wait in rings.
func (r *Runtime) Buffers() (inUse, total int) {
	for _, pool := range r.pools {
		inUse += int(C.rte_mempool_in_use_count(pool))
		total += int(pool.size)
	}
	return inUse, total
}

func (d *device) close() {
	nics := d.parts
	if d.nic != nil && d.driver == "net_bonding" {
		nics = append([]*nic{d.nic}, nics...)
	}
	for _, n := range nics {
		C.rte_eth_dev_stop(n.id)
		C.rte_eth_dev_close(n.id)
	}
	for _, undo := range d.undo {
		undo()
	}
}

// Close closes the devices, once the workers have stopped and no Recover is under way.
// It returns how many mbufs did not come back.
func (r *Runtime) Close() (leaked int) {
	close(r.closing)
	r.mainLcore.Wait()
	for _, q := range r.queues {
		C.sw_empty_inboxes(q.c)
	}
	for _, d := range r.devices {
		d.close()
	}
	for _, d := range r.devices {
		// The driver forgets the buffers that it lent to the kernel, so its whole pool is taken back.
		if isXDP(d.Spec) && d.pool != nil {
			r.pools = slices.DeleteFunc(r.pools, func(pool *C.struct_rte_mempool) bool { return pool == d.pool })
			C.rte_mempool_free(d.pool)
		}
	}
	leaked, _ = r.Buffers()
	r.FlushLog()
	return leaked
}
