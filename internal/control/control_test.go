package control_test

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"softwired/internal/api"
	"softwired/internal/testkit/running"
	"softwired/internal/tools/craft"
	"softwired/rules"
)

func block(period time.Duration) api.OverrideRequest {
	return api.OverrideRequest{Action: api.Block, Subscribers: []string{"192.0.2.18:1232"}, Period: period}
}

func TestABlockReachesTheWorkersAndEndsByItself(t *testing.T) {
	r := running.Start(t)
	if _, err := r.ChangeOverrides(block(time.Second)); err != nil {
		t.Fatal(err)
	}
	r.Queues[0].Offer(craft.Between("10.2.3.4", "192.0.2.18").UDP(80, 1232, nil))
	running.Await(t, "a forwarded packet", func() bool { return r.Monitor.Status().Forwarded > 0 })
	if s := r.Monitor.Status(); s.Dropped["blocked"] == 0 || len(s.Blocks) != 0 {
		t.Errorf("%d were blocked, and the blocks are %v", s.Dropped["blocked"], s.Blocks)
	}
}

// Run this one with the race detector. One quarter of the address never changes hands, so any packet for it
// that is lost or goes elsewhere means that a worker saw memory which was being used again.
func TestEverythingAtOnce(t *testing.T) {
	const rounds = 40
	r := running.Start(t)
	steady := running.Binding(0, 1)
	r.Add(t, steady)
	down := craft.Between("10.2.3.4", "100.64.0.1")
	var right, wrong atomic.Uint64
	for _, q := range r.Queues {
		q.Watch(func(packet []byte) {
			p, _ := craft.Read(packet)
			if inner, _ := craft.Read(p.Payload); p.IsTunnel() && inner.Payload[2] < 0x40 {
				right.Add(1)
				if p.Dst.As16() != steady.IPv6 {
					wrong.Add(1)
				}
			}
		})
		q.Offer(down.UDP(80, 2000, nil), down.UDP(80, 20000, nil),
			craft.Between("10.2.3.4", "192.0.2.18").UDP(80, 1232, nil))
	}
	check := func(_ any, err error) {
		if err != nil {
			t.Error(err)
		}
	}
	var all sync.WaitGroup
	for _, work := range []func(round int){
		func(round int) {
			r.Write(t, fmt.Sprintf("%stcp_mss = %d", running.Config, 1200+round))
			check(r.Changes.Reload(api.How{DryRun: true}, 0))
			check(r.Changes.Reload(api.How{}, 0))
		},
		func(round int) {
			r.Add(t, running.Binding(1, round))
			r.Remove(t, running.Binding(1, round))
		},
		func(round int) {
			remove := running.Binding(2, round-1)
			_, _ = r.Bindings.Remove(context.Background(), "lw", remove.Binding) // the first round has none
			r.Add(t, running.Binding(2, round))
		},
		func(round int) {
			check(r.ChangeOverrides(block(time.Hour)))
			check(r.ChangeOverrides(api.OverrideRequest{Action: api.Block, Undo: true,
				Subscribers: block(0).Subscribers}))
			check(nil, r.Drain.Start(round%2 == 0))
			r.Drain.End()
		},
		func(int) {
			trace := api.Trace{Port: 20000, Count: 5}
			check(nil,
				r.Workers.Trace(t.Context(), trace, func() {}, func(api.Event) error { return nil }))
		},
		func(int) {
			check(r.Workers.Top(t.Context(), time.Millisecond, 3, 0))
			r.Monitor.Status()
			r.Monitor.Check()
		},
		func(int) {
			r.ReadTable(func(table *rules.Table) {
				before := running.BindingsOf(table)
				time.Sleep(10 * time.Millisecond)
				if after := running.BindingsOf(table); !slices.Equal(before, after) || after[0].IPv6 != steady.IPv6 {
					t.Errorf("a snapshot went from %v to %v", before, after)
				}
			})
		},
	} {
		all.Go(func() {
			for round := range rounds {
				work(round)
			}
		})
	}
	all.Wait()

	for _, q := range r.Queues {
		q.Offer()
	}
	check(nil, r.Workers.Ping())
	s := r.Monitor.Status()
	if wrong.Load() > 0 || right.Load() == 0 || right.Load() != s.Received/3 {
		t.Errorf("of %d packets for the steady binding, %d left, %d of them wrongly",
			s.Received/3, right.Load(), wrong.Load())
	}
	got := r.Bound()
	if len(got) != 2 || got[1].IPv6 != running.Binding(2, rounds-1).IPv6 || s.Reloads.Succeeded != rounds ||
		len(s.Blocks) != 0 {
		t.Errorf("it ended with %v, %+v and %v", got, s.Reloads, s.Blocks)
	}
}
