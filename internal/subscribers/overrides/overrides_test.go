package overrides

import (
	"fmt"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"

	"softwired/internal/api"
	"softwired/internal/store/state"
	"softwired/internal/sys/clock"
	"softwired/internal/testkit/fakeclock"
)

// A rig is a list, and what it has put in force.
type rig struct {
	*testing.T
	*List
	dir     string
	mu      sync.Mutex
	blocked []netip.Prefix
	rates   map[netip.Prefix]uint64
}

func (r *rig) Block(all []netip.Prefix) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.blocked = all
}

func (r *rig) Limit(changed map[netip.Prefix]uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	maps.Copy(r.rates, changed)
	maps.DeleteFunc(r.rates, func(_ netip.Prefix, rate uint64) bool { return rate == 0 })
}

func open(t *testing.T, dir string) *rig {
	r := &rig{T: t, dir: dir, rates: map[netip.Prefix]uint64{}}
	read, _ := fakeclock.InBubble()
	watch := clock.NewWatch(read, clock.Timeline{}, func(clock.Timeline) {})
	db, err := state.Open(dir)
	if err == nil {
		r.List, err = Open(Options{State: db, Clock: watch, Audit: zap.NewNop(), Enforcer: r, IsClustered: true})
	}
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func home(number int) netip.Prefix {
	return netip.MustParsePrefix(fmt.Sprintf("3fff:%x:%x::/56", number>>8, number&255))
}

func (r *rig) try(request api.OverrideRequest, homes ...int) error {
	var names [][]netip.Prefix
	for _, number := range homes {
		names = append(names, []netip.Prefix{home(number)})
	}
	request.Subscribers = []string{"somebody"}
	_, err := r.Change(request, names)
	return err
}

func (r *rig) change(request api.OverrideRequest, homes ...int) {
	r.Helper()
	if err := r.try(request, homes...); err != nil {
		r.Fatal(err)
	}
}

// expect checks how many are blocked, and the rate of the first home.
func (r *rig) expect(blocked int, rate uint64) {
	r.Helper()
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.blocked) != blocked || r.rates[home(1)] != rate {
		r.Errorf("%v are blocked and the rate is %d, want %d and %d", r.blocked, r.rates[home(1)], blocked, rate)
	}
}

func limit(rate uint64) api.OverrideRequest {
	return api.OverrideRequest{Action: api.Limit, BitsPerSecond: rate}
}

func TestOverridesOutlastARestartUntilTheyEnd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := open(t, t.TempDir())
		r.change(api.OverrideRequest{Action: api.Block}, 1)
		r.change(api.OverrideRequest{Action: api.Block, Period: time.Hour}, 2)
		r.change(limit(8000), 1)
		r.change(api.OverrideRequest{Action: api.Limit, BitsPerSecond: 9000, Period: time.Hour, Local: true}, 1)
		r = open(t, r.dir)
		go r.List.Run(t.Context())
		time.Sleep(time.Hour - time.Second)
		r.expect(2, 9000)
		time.Sleep(2 * time.Second)
		r.expect(1, 8000) // the cluster's limit holds again
		r.change(api.OverrideRequest{Action: api.Block, Undo: true}, 1)
		open(t, r.dir).expect(0, 8000)
	})
}

func TestOneMoreAmongAHundredThousandTakesLittleRoomAndTheFileStopsGrowing(t *testing.T) {
	r := open(t, t.TempDir())
	many := make([]int, 100_000)
	for i := range many {
		many[i] = i
	}
	size := func() int64 {
		info, _ := os.Stat(filepath.Join(r.dir, "state.db"))
		return info.Size()
	}
	r.change(limit(8000), many...)
	before := size()
	for range 50 {
		r.change(limit(9000), many[:500]...)
	}
	again := open(t, r.dir)
	again.expect(0, 9000)
	if len(again.rates) != len(many) || size() > before*2 {
		t.Errorf("%d came back, and the file went from %d to %d bytes", len(again.rates), before, size())
	}
}

func TestWhatCannotBeStoredIsRefusedUnlessTheClusterHasIt(t *testing.T) {
	r := open(t, filepath.Join(t.TempDir(), "state"))
	_ = os.WriteFile(r.dir, nil, 0o600)
	if err := r.try(limit(8000), 1); err == nil {
		t.Error("it took a limit that it could not store")
	}
	r.Adopt([]api.Override{{Action: api.Block, Subscriber: home(2), Version: 1}})
	r.expect(1, 0)
	if r.options.State.Fault().Text == "" {
		t.Error("there is no warning")
	}
	_ = os.Remove(r.dir)
	r.options.State.Flush()
	open(t, r.dir).expect(1, 0)
}

func TestTwoLimitsOfOneMomentAreSettledAlikeEverywhere(t *testing.T) {
	slow := api.Override{Action: api.Limit, Subscriber: home(1), Version: 5, BitsPerSecond: 8000}
	fast := api.Override{Action: api.Limit, Subscriber: home(1), Version: 5, BitsPerSecond: 9000}
	for _, order := range [][]api.Override{{slow, fast}, {fast, slow}} {
		r := open(t, t.TempDir())
		r.Adopt(order[:1])
		r.Adopt(order[1:])
		r.expect(0, 9000)
	}
}
