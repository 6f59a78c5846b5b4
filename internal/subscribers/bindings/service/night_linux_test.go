package service_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"softwired/internal/api"
	"softwired/internal/store/state"
	"softwired/internal/subscribers/bindings"
	"softwired/internal/subscribers/bindings/service"
	"softwired/internal/subscribers/history"
	"softwired/internal/sys/clock"
	"softwired/internal/sys/logging"
	"softwired/internal/testkit/fakeclock"
	"softwired/rules"
)

// watched are the two halves of an address that is bound at run time, one that the config binds, and one of a rule.
var watched = [...]netip.AddrPort{
	netip.MustParseAddrPort("100.64.0.1:2000"), netip.MustParseAddrPort("100.64.0.1:40000"),
	netip.MustParseAddrPort("100.64.0.2:2000"), netip.MustParseAddrPort("192.0.2.18:1232"),
}

type holders [len(watched)]netip.Addr

func holderIn(t *rules.Table, of netip.AddrPort) netip.Addr {
	s, _ := t.Holder(of.Addr(), int(of.Port()))
	return s.OuterAddress
}

// A fact is where packets went, from a true time until the next fact's.
type fact struct {
	from    time.Time
	holders holders
}

// A night is one relay, with a clock and a disk that go wrong, and the truth of what it did.
type night struct {
	*testing.T
	*service.Service
	random *rand.Rand
	clock  *fakeclock.Clock
	watch  *clock.Watch
	dir    string
	config byte // the holder that the config gives

	stopRun  func()
	freeDisk func() // nil unless the disk is full
	copied   string // a copy of the folder, from earlier

	mu    sync.Mutex
	facts []fact
}

func newNight(t *testing.T, seed uint64) *night {
	n := &night{T: t, random: rand.New(rand.NewPCG(seed, 23)), dir: t.TempDir(), config: 1}
	n.clock = fakeclock.New(time.Date(2026, 12, 1, 0, 0, 0, 0, time.UTC))
	n.start()
	t.Cleanup(n.stop)
	return n
}

func (n *night) note(t *rules.Table) *rules.Table {
	n.mu.Lock()
	defer n.mu.Unlock()
	f := fact{from: n.clock.Pass(0)}
	for i, of := range watched {
		f.holders[i] = holderIn(t, of)
	}
	n.facts = append(n.facts, f)
	return nil
}

func (n *night) reload() {
	table := must(rules.Build([]rules.Domain{{
		Name: "lw", Mode: rules.LW4o6, BRAddress: netip.MustParseAddr("2001:db8:fffe::1"),
		DHCP:     rules.DHCP{Leases: 4, PrefixLength: 56},
		Bindings: []rules.Binding{{IPv4: [4]byte{100, 64, 0, 2}, IPv6: [16]byte{0x3f, 0xff, 1, 15: n.config}}},
	}, {
		Name: "home", Mode: rules.MAPT, DMR: netip.MustParsePrefix("2001:db8:ffff::/64"),
		Rules: []rules.Rule{{
			IPv4Prefix: netip.MustParsePrefix("192.0.2.0/24"), EALength: 16, PSIDOffset: 6,
			IPv6Prefix: netip.PrefixFrom(netip.AddrFrom16([16]byte{0x3f, 0xff, 2, 0, n.config}), 40),
		}},
	}}))
	must(0, must(n.Prepare(table)).Commit(func(t *rules.Table) error {
		n.note(t)
		return nil
	}))
}

func (n *night) start() {
	db := must(state.Open(n.dir))
	var saved clock.Timeline
	must(0, db.Get(state.Clock, &saved))
	n.watch = clock.NewWatch(n.clock.Read, saved, func(seen clock.Timeline) {
		if n.freeDisk == nil {
			must(0, db.Commit(state.Changes{state.Clock: seen}))
		}
	})
	n.Service = must(service.Open(service.Options{
		StateDir: n.dir, History: 180 * 24 * time.Hour, Clock: n.watch, Publish: n.note,
		Log: must(logging.New(io.Discard, "json", "info")),
	}))
	n.reload()
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { n.Service.Run(ctx) })
	n.stopRun = func() {
		cancel()
		running.Wait()
	}
}

func (n *night) stop() {
	n.stopRun()
	n.mendDisk()
	n.Close()
}

func (n *night) copyOf(dir string) string {
	into := n.TempDir()
	must(0, os.CopyFS(into, os.DirFS(dir)))
	return into
}

// kill leaves the files as they were before the relay could tidy up.
func (n *night) kill() {
	n.stopRun()
	n.dir = n.copyOf(n.dir)
	n.stop()
}

// fillDisk has every write to the databases fail, by putting /dev/full behind their descriptors.
func (n *night) fillDisk() {
	full := must(os.OpenFile("/dev/full", os.O_RDWR, 0))
	defer full.Close()
	saved := map[int]int{}
	for _, link := range must(filepath.Glob("/proc/self/fd/*")) {
		open, _ := os.Stat(link)
		isOpen := func(path string) bool { return os.SameFile(open, must(os.Stat(path))) }
		if slices.ContainsFunc(must(filepath.Glob(n.dir+"/*.db")), isOpen) {
			saved[must(strconv.Atoi(filepath.Base(link)))] = 0
		}
	}
	for fd := range saved {
		saved[fd] = must(unix.Dup(fd))
		must(0, unix.Dup3(int(full.Fd()), fd, 0))
	}
	n.freeDisk = func() {
		for fd, original := range saved {
			must(0, errors.Join(unix.Dup3(original, fd, 0), unix.Close(original)))
		}
	}
}

func (n *night) mendDisk() {
	if n.freeDisk != nil {
		n.freeDisk()
		n.freeDisk = nil
	}
}

// pass lets time go by, and does what the relay does on its own meanwhile.
func (n *night) pass(d time.Duration) {
	n.Maintain()
	n.clock.Pass(d)
	n.watch.Check()
	n.Maintain()
	n.Expire(n.Context())
}

func (n *night) upTo(most time.Duration) time.Duration {
	return time.Second + time.Duration(n.random.Int64N(int64(most)))
}

// change tries one, which may well be refused.
func (n *night) change() {
	b := rules.Binding{IPv4: [4]byte{100, 64, 0, 1}, PSID: uint16(n.random.IntN(2)), PSIDLength: 1}
	b.IPv6 = [16]byte{0x3f, 0xff, 5: byte(n.random.IntN(256)), 15: 1}
	r := bindings.Record{Binding: b, Domain: "lw", Source: bindings.FromAPI}
	switch n.random.IntN(6) {
	case 0:
		n.config++
		n.reload()
	case 1, 2:
		_, _ = n.Remove(n.Context(), "lw", b)
	case 3:
		r.Source = bindings.FromDHCP
		r.Expires = n.watch.Latest().Add(n.upTo(time.Hour)).Unix()
		_ = n.Lease(n.Context(), r)
	default:
		_, _ = n.Add(n.Context(), r)
	}
	n.pass(n.upTo(4 * time.Minute))
}

func (n *night) stepClock() {
	steps := []time.Duration{90 * time.Second, 2 * time.Hour, 24 * time.Hour, 365 * 24 * time.Hour}
	n.clock.SetWrongBy(steps[n.random.IntN(len(steps))] * time.Duration(1-2*n.random.IntN(2)))
}

// beAway is the time between a stop and a start.
func (n *night) beAway() {
	d := n.upTo(3 * time.Hour)
	if n.random.IntN(2) == 0 {
		n.clock.Reboot(d)
	} else {
		n.clock.Pass(d)
	}
}

// goWrong has one fault begin, and makes changes before it is over.
func (n *night) goWrong() {
	switch n.random.IntN(7) {
	case 0:
		n.stepClock()
		n.change()
		n.ask(10, false)
	case 1:
		n.stepClock()
		n.change()
		n.kill()
		n.start()
	case 2:
		n.stop()
		n.beAway()
		n.stepClock()
		n.start()
	case 3:
		n.fillDisk()
	case 4:
		n.fillDisk()
		n.change()
		n.change()
		n.kill()
		n.beAway()
		n.start()
	case 5:
		n.stop()
		n.copied = n.copyOf(n.dir)
		n.config++
		n.beAway()
		n.start()
	case 6:
		n.stop()
		if n.copied != "" {
			n.dir = n.copyOf(n.copied)
		}
		n.beAway()
		n.start()
	}
	for range n.random.IntN(4) {
		n.change()
	}
	n.clock.SetWrongBy(0)
	n.mendDisk()
	n.pass(n.upTo(2 * time.Hour))
}

// ask asks about random times, and returns how many answers were found. None may be false.
func (n *night) ask(count int, mustKnow bool) (found int) {
	n.mu.Lock()
	facts := slices.Clone(n.facts)
	n.mu.Unlock()
	facts = append(facts, fact{from: n.clock.Pass(0)})
	for range count {
		at := n.random.IntN(len(facts) - 1)
		const margin = 10 * time.Millisecond
		length := facts[at+1].from.Sub(facts[at].from) - 2*margin
		if length <= 0 {
			continue
		}
		when := facts[at].from.Add(margin + time.Duration(n.random.Int64N(int64(length))))
		for i, of := range watched {
			holder, err := n.holderAt(of, when)
			switch want := facts[at].holders[i]; {
			case api.KindOf(err) == api.Unknown && !mustKnow:
			case err != nil:
				n.Fatalf("%s at %v: %v", of, when, err)
			case holder != want:
				n.Fatalf("%s at %v: it names %v, and packets went to %v", of, when, holder, want)
			default:
				found++
			}
		}
	}
	return found
}

func (n *night) holderAt(of netip.AddrPort, at time.Time) (netip.Addr, error) {
	questions := []history.Question{{IP: of.Addr(), Port: int(of.Port()), At: at}}
	n.History.Answer(questions)
	switch q := &questions[0]; {
	case q.Err != nil:
		return netip.Addr{}, q.Err
	case q.Bound != nil:
		return q.Bound.OuterAddress, nil
	default:
		return holderIn(q.Table, of), nil
	}
}

func TestNoHolderIsEverFalse(t *testing.T) {
	seeds := uint64(24)
	if testing.Short() {
		seeds = 4
	}
	for seed := range seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			n := newNight(t, seed)
			for range 25 {
				n.change()
			}
			n.ask(100, true)
			n.pass(2 * time.Hour)
			for range 12 {
				n.goWrong()
				n.change()
				n.ask(30, false)
			}
			if found := n.ask(200, false); found < 200 {
				t.Errorf("it knows only %d of 800", found)
			}
		})
	}
}

func (n *night) lease(period time.Duration) {
	b := rules.Binding{IPv4: [4]byte{100, 64, 0, 1}, IPv6: [16]byte{0x3f, 0xff, 15: 1}}
	expires := n.watch.Latest().Add(period).Unix()
	lease := bindings.Record{Binding: b, Domain: "lw", Source: bindings.FromDHCP, Expires: expires}
	must(0, n.Lease(n.Context(), lease))
}

func (n *night) isLeased() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.facts[len(n.facts)-1].holders[0].IsValid()
}

func TestOneStartAYearAheadEndsNoLeaseAndErasesNothing(t *testing.T) {
	n := newNight(t, 0)
	n.lease(24 * time.Hour)
	n.pass(2 * time.Hour)
	earlier := n.clock.Pass(0).Add(-time.Hour)
	n.stop()
	n.clock.Reboot(time.Minute)
	n.clock.SetWrongBy(365 * 24 * time.Hour)
	n.start()
	n.pass(10 * time.Minute)
	if !strings.Contains(n.watch.Fault(), "jumped") || !n.isLeased() {
		t.Errorf("the warning is %q, and the lease holds: %v", n.watch.Fault(), n.isLeased())
	}
	n.clock.SetWrongBy(0)
	n.pass(time.Minute)
	if holder, err := n.holderAt(watched[0], earlier); !holder.IsValid() {
		t.Errorf("the past is lost: %v", err)
	}
	n.pass(22 * time.Hour)
	if n.isLeased() {
		t.Error("the lease has outlasted its day")
	}
}

func TestAGapNamesTheHolderBeforeAndAfter(t *testing.T) {
	n := newNight(t, 0)
	n.pass(time.Hour)
	n.stop()
	gap := n.clock.Pass(time.Hour)
	n.clock.Pass(time.Hour)
	n.config = 2
	n.start()
	n.pass(time.Minute)
	_, err := n.holderAt(netip.AddrPortFrom(watched[2].Addr(), 2000), gap)
	if !strings.Contains(fmt.Sprint(err), "before was 3fff:100::1; the holder after was 3fff:100::2") {
		t.Error(err)
	}
}

func (n *night) expectFault(kind api.FaultKind, text string) {
	n.Helper()
	n.Maintain()
	isIt := func(f api.Fault) bool { return f.Kind == kind && strings.Contains(f.Text, text) }
	if !slices.ContainsFunc(n.Faults(), isIt) {
		n.Errorf("got %v, want %s with %q", n.Faults(), kind, text)
	}
}

func TestAStoreThatCannotBeWrittenIsAFaultUntilItCan(t *testing.T) {
	n := newNight(t, 0)
	n.lease(time.Hour)
	other := bindings.Record{Domain: "lw"}
	other.Binding = rules.Binding{IPv4: [4]byte{100, 64, 0, 9}, IPv6: [16]byte{0x3f, 0xff}}
	n.fillDisk()
	if _, err := n.Add(t.Context(), other); api.KindOf(err) != api.DiskFull {
		t.Error(err)
	}
	n.expectFault(api.FaultDiskFull, "free some space")
	n.mendDisk()
	n.Maintain()
	if len(n.Faults()) > 0 {
		t.Error(n.Faults())
	}

	must(0, os.Truncate(filepath.Join(n.dir, "bindings.db"), 4096))
	if _, err := n.Add(t.Context(), other); !strings.Contains(fmt.Sprint(err), "cut short") {
		t.Error(err)
	}
	n.expectFault(api.FaultStore, "move the file away")
}
