package control_test

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"softwired/internal/api"
	"softwired/internal/bindings"
	"softwired/internal/capture/describe"
	"softwired/internal/control"
	"softwired/internal/testkit/craft"
	"softwired/internal/testkit/running"
	"softwired/relay"
	"softwired/rules"
)

// binding gives a quarter of 100.64.0.1 to the holder with this number.
func binding(psid, holder int) bindings.Record {
	b := rules.Binding{IPv4: [4]byte{100, 64, 0, 1}, PSID: uint16(psid), PSIDLength: 2}
	b.IPv6 = [16]byte{0x3f, 0xff, 13: byte(psid), 14: byte(holder >> 8), 15: byte(holder)}
	return bindings.Record{Binding: b, Domain: "lw", Source: bindings.FromAPI}
}

func add(t *testing.T, r *running.Relay, b bindings.Record) {
	if _, err := r.Bindings().Add(context.Background(), b); err != nil {
		t.Error(err)
	}
}

func remove(t *testing.T, r *running.Relay, b bindings.Record) {
	if _, err := r.Bindings().Remove(context.Background(), b.Domain, b.Binding); err != nil {
		t.Error(err)
	}
}

func bindingsOf(table *rules.Table) []rules.Bound {
	return slices.Collect(table.Bindings(netip.IPv4Unspecified()))
}

func current(r *running.Relay) (all []rules.Bound) {
	r.ReadTable(func(table *rules.Table) { all = bindingsOf(table) })
	return all
}

func withVLAN(text string, vlan int) string {
	return strings.Replace(text, "[port.access]", fmt.Sprintf("[port.access]\nvlan = %d", vlan), 1)
}

func TestASnapshotNeverChangesAndHoldsUpNothing(t *testing.T) {
	r := running.Start(t)
	add(t, r, binding(1, 0))
	r.Read(func(s *control.Snapshot) {
		want := bindingsOf(s.Table)
		for holder := range 20 {
			remove(t, r, binding(1, holder))
			add(t, r, binding(1, holder+1))
		}
		if _, err := r.Reload(0); err != nil {
			t.Error(err)
		}
		if got := bindingsOf(s.Table); !slices.Equal(got, want) || slices.Equal(current(r), want) {
			t.Errorf("it went from %v to %v, and the relay has %v", want, got, current(r))
		}
	})
}

// Each case asks for a new VLAN too, which must not reach a device.
func TestADryRunFailsWhereAReloadDoesAndNeitherChangesAnything(t *testing.T) {
	for want, text := range map[string]string{
		"unknown key":               running.Config + "nonsense = 1",
		"a reload cannot change":    "[dpdk]\nlcores = [7]\n" + running.Config,
		"ipv6_gateway is missing":   strings.Replace(running.Config, `gateway_mac = "02:00:00:00:06:02"`, "", 1),
		"clashes with the run-time": strings.Replace(running.Config, `"lw"`, `"renamed"`, 1),
		"relay_address: listen": running.Config +
			"[domain.dhcp]\nserver = \"127.0.0.1\"\nrelay_address = \"192.0.2.11\"",
	} {
		t.Run(want, func(t *testing.T) {
			r := running.Start(t)
			add(t, r, binding(1, 1))
			before := r.State()
			r.Write(t, withVLAN(text, 20))
			_, errTry := r.TryReload()
			_, err := r.Reload(0)
			if api.KindOf(err) != api.ConfigRefused || !strings.Contains(err.Error(), want) ||
				fmt.Sprint(errTry) != err.Error() {
				t.Fatalf("the dry run gave %v\nand the reload %v", errTry, err)
			}
			if r.State() != before || len(r.Devices.Filters()) != 1 || r.Reloads().Failed != 1 {
				t.Errorf("generation %d, filters %v, %+v", r.State().Generation, r.Devices.Filters(), r.Reloads())
			}
			r.Write(t, running.Config)
			if _, err := r.Reload(0); err != nil {
				t.Error("the next reload:", err)
			}
		})
	}
}

func TestAVLANThatADeviceRefusesIsTakenBack(t *testing.T) {
	r := running.Start(t)
	r.Write(t, withVLAN(running.Config, running.BadVLAN))
	if tried, err := r.TryReload(); err != nil || len(tried.Untried) != 1 ||
		!strings.Contains(tried.Untried[0], "vlan 666") {
		t.Errorf("the dry run gave %+v, %v", tried, err)
	}
	_, err := r.Reload(0)
	want := [][2]int{{0, 0}, {0, running.BadVLAN}, {0, 0}}
	if err == nil || r.State().Generation != 1 || !slices.Equal(r.Devices.Filters(), want) {
		t.Errorf("%v, generation %d, filters %v", err, r.State().Generation, r.Devices.Filters())
	}
}

func TestAPreparedChangeKeepsWhatHappensMeanwhile(t *testing.T) {
	r := running.Start(t)
	add(t, r, binding(0, 1))
	change, err := r.Prepare(r.Load(t, running.Config+"tcp_mss = 1200"))
	if err != nil || !slices.Equal(change.Effect.Changes, []string{`domain "lw": changed tcp_mss`}) {
		t.Fatal(err, change)
	}
	remove(t, r, binding(0, 1))
	add(t, r, binding(2, 2))
	if _, err := r.Block(api.BlockRequest{Subscriber: "192.0.2.18:1232", Period: 0}); err != nil {
		t.Error(err)
	}
	want := current(r)
	if _, err := change.Commit(); err != nil {
		t.Fatal(err)
	}
	got := current(r)
	if !slices.Equal(got, want) || len(r.Blocks()) != 1 || r.State().Config.Domains[1].TCPMSS != 1200 {
		t.Errorf("got %v and %v, want %v", got, r.Blocks(), want)
	}
}

func TestABindingMadeMeanwhileCanStopACommit(t *testing.T) {
	r := running.Start(t)
	change, err := r.Prepare(r.Load(t, strings.Replace(running.Config, `"lw"`, `"renamed"`, 1)))
	if err != nil {
		t.Fatal(err)
	}
	add(t, r, binding(1, 1))
	if _, err := change.Commit(); !strings.Contains(fmt.Sprint(err), "clashes") || len(current(r)) != 1 {
		t.Errorf("%v, and the relay has %v", err, current(r))
	}
}

func TestAnOwnerThatHasStoppedTakesNoConfig(t *testing.T) {
	r := running.Start(t)
	r.Stop()
	if _, err := r.Reload(0); !strings.Contains(fmt.Sprint(err), "stopping") {
		t.Error(err)
	}
}

func TestABlockReachesTheWorkersAndEndsByItself(t *testing.T) {
	r := running.Start(t)
	if _, err := r.Block(api.BlockRequest{Subscriber: "192.0.2.18:1232", Period: time.Second}); err != nil {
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
	steady := binding(0, 1)
	add(t, r, steady)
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
			check(r.TryReload())
			check(r.Reload(0))
		},
		func(round int) {
			add(t, r, binding(1, round))
			remove(t, r, binding(1, round))
		},
		func(round int) {
			remove := binding(2, round-1)
			_, _ = r.Bindings().Remove(context.Background(), "lw", remove.Binding) // the first round has none
			add(t, r, binding(2, round))
		},
		func(round int) {
			check(r.Block(api.BlockRequest{Subscriber: "192.0.2.18:1232", Period: time.Hour}))
			check(r.Unblock(api.BlockRequest{Subscriber: "192.0.2.18:1232"}))
			check(r.Drain(round%2 == 0), r.Undrain())
		},
		func(int) {
			trace := api.Trace{Filter: relay.Filter{Port: 20000}, Count: 5}
			check(nil,
				r.Workers.Trace(t.Context(), trace, r.ReadTable, func() {}, func(describe.Event) error { return nil }))
		},
		func(int) {
			check(r.Workers.Top(t.Context(), time.Millisecond, 3, 0))
			r.Monitor.Status()
			r.Monitor.Check()
		},
		func(int) {
			r.ReadTable(func(table *rules.Table) {
				before := bindingsOf(table)
				time.Sleep(10 * time.Millisecond)
				if after := bindingsOf(table); !slices.Equal(before, after) || after[0].IPv6 != steady.IPv6 {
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
	got := current(r)
	if len(got) != 2 || got[1].IPv6 != binding(2, rounds-1).IPv6 || s.Reloads.Succeeded != rounds ||
		len(s.Blocks) != 0 {
		t.Errorf("it ended with %v, %+v and %v", got, s.Reloads, s.Blocks)
	}
}
