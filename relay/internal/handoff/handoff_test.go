package handoff_test

import (
	"math/rand/v2"
	"slices"
	"testing"

	. "softwired/internal/testkit/rig"
	"softwired/internal/testkit/sample"
	"softwired/internal/tools/craft"
	"softwired/internal/tools/traffic"
	"softwired/pktio"
	"softwired/relay"
	"softwired/rules"
)

// A team is the engines of one relay, with the rings between them.
type team []*Rig

func newTeam(t *testing.T, table *rules.Table, n int) (all team) {
	for range n {
		all = append(all, NewRig(t, table))
	}
	return all
}

// send gives a packet to one worker's queue, and then has the others take what it handed off.
func (all team) send(queue int, from pktio.Port, packets ...[]byte) []Sent {
	r := all[queue]
	r.Worker = queue + 1
	r.Workers = len(all)
	out := r.Send(from, packets...)
	r.Worker, r.Workers = 0, 0
	for worker, frames := range r.HandedOff {
		out = append(out, all[worker-1].Frames(from, frames...)...)
	}
	return out
}

func (all team) counters() (sum relay.Counters) {
	for _, r := range all {
		c := r.Counters()
		sum.Add(&c)
	}
	return sum
}

// datagrams returns each way in which a flow's datagram can come in pieces, and the side that it comes from.
func datagrams(f traffic.Flow, id uint16) map[pktio.Port][][][]byte {
	down, up := f.Fragments(id)
	all := map[pktio.Port][][][]byte{
		Internet: {{down[0].In, down[1].In}},
		Access:   {{up[0].In, up[1].In}},
	}
	if !f.Translates {
		all[Access] = append(all[Access], craft.Fragments(f.Up(1000).In, 600, id))
	}
	if !f.Translates && f.CE.Is6() {
		limited := [][]byte{craft.WithEncapsulationLimit(up[0].In), craft.WithEncapsulationLimit(up[1].In)}
		// The first fragment is cut again by the tunnel, and the second is not.
		twice := append(craft.Fragments(up[0].In, 800, id), up[1].In)
		all[Access] = append(all[Access], limited, twice)
	}
	return all
}

func TestFragmentsMeetWhicheverQueuesTheyCameOn(t *testing.T) {
	for _, name := range []string{"map-t", "map-e", "lw4o6", "6rd"} {
		t.Run(name, func(t *testing.T) {
			random := rand.New(rand.NewPCG(1, 1))
			all := newTeam(t, Example(t, name), 3)
			sent := uint64(0)
			for i, f := range Flows(t, all[0].Table, 60, random) {
				for from, ways := range datagrams(f, uint16(i)) {
					for _, pieces := range ways {
						if i%2 == 1 {
							slices.Reverse(pieces)
						}
						for j, piece := range pieces {
							all.send((i+j)%len(all), from, piece)
							sent++
						}
					}
				}
			}
			if c := all.counters(); c.Received != sent || c.Forwarded != sent {
				t.Errorf("of %d frames, %d count as received and %d as forwarded", sent, c.Received, c.Forwarded)
			}
			for i, r := range all {
				if r.Counters().Received == 0 {
					t.Errorf("worker %d was given no datagram", i+1)
				}
			}
		})
	}
}

func TestAFlowsFragmentsKeepTheirOrder(t *testing.T) {
	all := newTeam(t, Example(t, "map-t"), 2)
	f := Flows(t, all[0].Table, 1, rand.New(rand.NewPCG(1, 1)))[0]
	for queue := range all {
		var in, want [][]byte
		for id := range uint16(50) {
			down, _ := f.Fragments(id)
			for _, x := range down {
				in = append(in, x.In)
				want = append(want, x.Out)
			}
		}
		out := all.send(queue, Internet, in...)
		if !slices.EqualFunc(out, want, func(s Sent, packet []byte) bool { return craft.Same(s.Packet(), packet) }) {
			t.Errorf("from queue %d came %v", queue, out)
		}
	}
}

func TestWholePacketsStayWhereTheyCame(t *testing.T) {
	for _, name := range []string{"map-t", "map-e"} {
		r := NewRig(t, Example(t, name))
		r.Worker, r.Workers = 1, 64
		for _, f := range Flows(t, r.Table, 20, rand.New(rand.NewPCG(1, 1))) {
			expired := Edited(f.Down(64).In, 8, 1)
			r.Send(Internet, f.Down(64).In, expired)
			r.Send(Access, f.Up(64).In)
		}
		if c := r.Counters(); c.Received != 60 {
			t.Errorf("%s: it kept %d of 60", name, c.Received)
		}
	}
}

// No datagram belongs to a worker whose number is past the last, so any state there was made by a fragment
// that the hand-off overlooked.
func TestNoFragmentLeavesStateOnTheWrongWorker(t *testing.T) {
	for seed, mode := range sample.Modes {
		random := rand.New(rand.NewPCG(uint64(seed), 2))
		r := NewRig(t, BuildTable(t, sample.Domains(random, mode)))
		r.Worker, r.Workers = 3, 2
		handedOff := 0
		for from, frames := range OddFrames(r, random, 2000) {
			for burst := range slices.Chunk(frames, 7) {
				r.Frames(from, burst...)
				handedOff += len(r.HandedOff[1]) + len(r.HandedOff[2])
				if c := r.Counted(); c.Datagrams > 0 || c.Held > 0 {
					t.Fatalf("%s: state was kept for one of %x", mode, burst)
				}
			}
		}
		if handedOff == 0 {
			t.Errorf("%s: nothing was handed off", mode)
		}
	}
}

func TestAFragmentIsSampledOnlyWhereItEndsUp(t *testing.T) {
	all := newTeam(t, Example(t, "map-t"), 2)
	samples := 0
	for _, r := range all {
		r.Sample(relay.NewSampler(1, 1, func(*relay.Sample) { samples++ }), true)
	}
	for i, f := range Flows(t, all[0].Table, 20, rand.New(rand.NewPCG(1, 1))) {
		down, _ := f.Fragments(uint16(i))
		all.send(0, Internet, down[0].In, down[1].In)
	}
	if samples != 40 {
		t.Errorf("40 frames gave %d samples", samples)
	}
}
