//go:build linux

// Package load stands in for the routers on both sides of a border relay. It answers for their addresses, sends
// traffic at an even pace from any number of cores, and counts and times what comes back.
package load

import (
	"context"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"softwired/bench/internal/ports"
	"softwired/internal/config"
	"softwired/internal/sys/timeslice"
	"softwired/internal/tools/craft"
	"softwired/pktio"
	"softwired/rules"
)

var sides = [2]pktio.Port{pktio.Internet, pktio.Access}

// A Tester is its workers, which poll until Close. Its methods are for one goroutine.
type Tester struct {
	ports    *ports.Ports
	table    *rules.Table
	routers  [2]*router
	workers  []*worker
	arrivals chan Arrival
	running  sync.WaitGroup
}

// An Arrival is an IP packet that the relay sent to one side, other than in a trial.
type Arrival struct {
	Side   pktio.Port
	Packet []byte
}

// Start starts a worker for each of the ports' queues, each on one of the cores. c is the relay's config.
func Start(p *ports.Ports, c *config.Config, cores []int) (*Tester, error) {
	t := &Tester{ports: p, table: c.Table, arrivals: make(chan Arrival, 1024)}
	for i, side := range sides {
		t.routers[i] = newRouter(side, c.First(side), p.Devices[p.DeviceOf(side)].MAC)
	}
	for i, queues := range p.Queues {
		w := &worker{tester: t, queues: queues, jobs: make(chan func(), 1)}
		started := make(chan error)
		t.running.Go(func() { w.run(cores[i], started) })
		if err := <-started; err != nil {
			t.Close()
			return nil, err
		}
		t.workers = append(t.workers, w)
	}
	return t, nil
}

// Close stops the workers.
func (t *Tester) Close() {
	for _, w := range t.workers {
		close(w.jobs)
	}
	t.running.Wait()
}

func (t *Tester) router(side pktio.Port) *router { return t.routers[side-pktio.Internet] }

// FindRelay asks for the relay's MAC on each side, unless the config has it.
func (t *Tester) FindRelay(ctx context.Context) error {
	for _, r := range t.routers {
		if r.relayMAC.Load() == nil && len(r.solicit()) == 0 {
			return fmt.Errorf("%s: the tester cannot find the relay; give the link an address and a gateway, or a mac",
				r.link.Place())
		}
		for r.relayMAC.Load() == nil {
			if ctx.Err() != nil {
				return fmt.Errorf("the relay answers neither ARP nor neighbour discovery on the %s side; check that "+
					"it is running, that the cables are not swapped, and the addresses and vlan of %s",
					r.side, r.link.Place())
			}
			t.sendFrames(r.side, r.solicit())
			time.Sleep(100 * time.Millisecond)
		}
	}
	return nil
}

// Send sends IP packets to one side of the relay.
func (t *Tester) Send(side pktio.Port, packets ...[]byte) {
	var frames [][]byte
	for _, packet := range packets {
		frames = append(frames, t.router(side).toRelay().Frame(packet))
	}
	t.sendFrames(side, frames)
}

func (t *Tester) sendFrames(side pktio.Port, frames [][]byte) {
	w := t.workers[0]
	w.jobs <- func() { w.send(side, frames...) }
}

// Arrivals gives what the relay sends to either side.
func (t *Tester) Arrivals() <-chan Arrival { return t.arrivals }

// A worker is one core, with its own queue on each device.
type worker struct {
	tester *Tester
	queues pktio.Queues
	jobs   chan func()
	burst  pktio.Burst
	others []otherFrame // of the burst in hand
}

// An otherFrame is one that is no part of a trial.
type otherFrame struct {
	device int
	frame  []byte
}

func (w *worker) run(core int, started chan<- error) {
	runtime.LockOSThread() // for good: the pinned thread must end with the worker
	var only unix.CPUSet
	only.Set(core)
	if unix.SchedSetaffinity(0, &only) != nil {
		started <- fmt.Errorf("--lcores has %d, which this machine lacks or keeps from this process", core)
		return
	}
	err := w.queues.Attach()
	started <- err
	if err != nil {
		return
	}
	defer w.queues.Detach()
	for {
		select {
		case job, isOpen := <-w.jobs:
			if !isOpen {
				return
			}
			job()
		case <-time.After(200 * time.Microsecond):
			w.listen()
		}
	}
}

// listen takes whatever has come between trials.
func (w *worker) listen() {
	timeslice.Renew()
	for device := range w.tester.ports.Devices {
		w.queues.Receive(device, &w.burst)
		for i := range w.burst.Frames {
			w.setAside(device, w.burst.Frames[i].Bytes())
		}
		w.queues.Send(&w.burst)
		w.answerOthers()
	}
}

func (w *worker) setAside(device int, frame []byte) {
	const shortest = 18 // a tagged header
	if len(frame) >= shortest {
		w.others = append(w.others, otherFrame{device, slices.Clone(frame)})
	}
}

// answerOthers gives the frames that were set aside to the routers, and passes on the packets among them.
func (w *worker) answerOthers() {
	for _, other := range w.others {
		for _, r := range w.tester.routers {
			if w.tester.ports.DeviceOf(r.side) != other.device {
				continue
			}
			if answer := r.hear(other.frame); answer != nil {
				w.send(r.side, answer)
			} else if packet := packetIn(other.frame); packet != nil && r.owns(other.frame) {
				w.tester.pass(r.side, packet)
			}
		}
	}
	w.others = w.others[:0]
}

// pass passes on a packet that a side's router has got. If one router has both sides, the packet's source tells which.
func (t *Tester) pass(side pktio.Port, packet []byte) {
	if len(t.ports.Devices) == 1 && t.routers[0].link.VLAN == t.routers[1].link.VLAN {
		p, _ := craft.Read(packet)
		isToSubscriber := t.table.Endpoint(rules.AddrFrom(p.Src)) != 0
		if isToSubscriber != (side == pktio.Access) {
			return
		}
	}
	select {
	case t.arrivals <- Arrival{side, packet}:
	default: // nobody is listening
	}
}

func (w *worker) send(side pktio.Port, frames ...[]byte) {
	var s stream
	for _, frame := range frames {
		s.add(padded(frame), side)
	}
	w.queues.Send(&pktio.Burst{Extras: s.extras, Arena: s.arena})
}
