// Package change has the one gate for whatever can take service from a subscriber: a new config, a new list of
// bindings,
// and a drain. A config is first prepared and judged, which does all that can fail and changes nothing, and is then
// committed or aborted.
//
// Locks are taken in this order: Changer.reloading, Changer.changing, the bindings' own, and the publisher's.
package change

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/internal/control/drain"
	"softwired/internal/control/heap"
	"softwired/internal/control/snapshot"
	"softwired/internal/store/state"
	"softwired/internal/subscribers/bindings/service"
	"softwired/internal/subscribers/dhcp"
	"softwired/internal/sys/clock"
	"softwired/internal/sys/logging"
	"softwired/internal/sys/wait"
	"softwired/relay"
	"softwired/rules"
)

// Devices are the relay's network devices.
type Devices interface {
	// MAC returns the address that a link has if the config gives it none.
	MAC(l *config.Link) [6]byte
	// Filter has each device pass up the VLANs and the multicast groups of its links, and no others.
	Filter(c *config.Config, setup *relay.Setup) error
}

// Options are what a Changer works with.
type Options struct {
	Snapshots *snapshot.Publisher
	Bindings  *service.Service
	DHCP      *dhcp.Relay
	Drain     *drain.Drain
	Devices   Devices
	Store     *state.DB
	Clock     *clock.Watch
	Heap      *heap.Collector
	Log       *logging.Log

	Check     func(*config.Config) error // of what the relay's host has to open
	Reloading func() (done func())       // is told of each reload
	Committed func()

	RecentFrames func(within time.Duration) []relay.RecentFrame
}

// A Changer is safe for concurrent use.
type Changer struct {
	Options

	reloads atomic.Pointer[api.Reloads]
	ready   atomic.Pointer[Change] // that TryShared has left
	ledger  atomic.Pointer[ledger]
	held    atomic.Pointer[string] // why the relay does not run its file
	overdue atomic.Pointer[string] // why it has not gone back from a trial
	changed wait.Signal            // the trial, or what is held

	reloading sync.Mutex    // held from reading the file to the end, so that an older file never wins
	changing  chan struct{} // full from prepare until Commit or Abort
	closed    chan struct{}
}

// New returns a changer, with any trial that a restart has interrupted.
func New(options Options) (*Changer, error) {
	ch := &Changer{Options: options, changing: make(chan struct{}, 1), closed: make(chan struct{})}
	ch.reloads.Store(&api.Reloads{})
	ch.held.Store(new(""))
	ch.overdue.Store(new(""))
	return ch, ch.readLedger()
}

// Stop waits for any change that is under way, and refuses all later ones.
func (ch *Changer) Stop() {
	close(ch.closed)
	ch.ForgetShared()
	ch.changing <- struct{}{}
}

// A Change is a config that is ready to be put to use. It must be committed or aborted, once, and no other
// can be prepared until then. Bindings, leases and blocks go on changing meanwhile.
type Change struct {
	// Effect is what it would do. Its Generation is that of the snapshot which it was compared with.
	Effect api.Reloaded

	changer *Changer
	attempt
	state    snapshot.State
	bindings *service.Adoption
	dhcp     *dhcp.Settings
}

// An attempt is how a config comes to be taken.
type attempt struct {
	what string // for the audit log
	how  api.How
	// isDecided says that it has passed the gate before: it is what the relay last ran, the way back from a trial,
	// or the config that holds for the fleet.
	isDecided bool
	isShared  bool // only the fleet's part is new

	isFromFile    bool
	keepsTrial    bool
	confirmWithin time.Duration
	restores      int // the revision that it is a copy of
}

var errStopping = errors.New("the relay is stopping")

// prepare does all that it takes to run a config, short of changing anything. It takes over the config's table.
// If it fails, the change is aborted, and has as much of its Effect as is known.
func (ch *Changer) prepare(next *config.Config, a attempt) (*Change, error) {
	c := &Change{changer: ch, attempt: a}
	ch.ForgetShared()
	select {
	case ch.changing <- struct{}{}:
	case <-ch.closed:
		return c, errStopping
	}
	err := c.prepare(next)
	if err != nil {
		c.Abort()
	}
	return c, err
}

func (c *Change) prepare(next *config.Config) error {
	ch := c.changer
	running := ch.Snapshots.State()
	if running != nil {
		if err := running.Config.NeedsRestart(next); err != nil {
			return err
		}

	}
	if faults := next.Missing(); len(faults) > 0 {
		return fmt.Errorf("%s: %w", next.Path, faults[0])
	}
	if !c.isShared && !c.isDecided {
		if err := ch.Check(next); err != nil {
			return fmt.Errorf("%s: %w", next.Path, err)
		}
	}
	c.state = snapshot.NewState(next, ch.Devices.MAC)
	var err error
	if c.bindings, err = ch.Bindings.Prepare(next.Table); err != nil {
		return fmt.Errorf("%s: %w", next.Path, err)
	}
	if c.dhcp, err = ch.DHCP.Prepare(next.Domains); err != nil {
		return fmt.Errorf("%s: %w", next.Path, err)
	}
	if running == nil || c.isDecided && c.isShared {
		return nil
	}
	return c.judge()
}

// Abort gives the change up.
func (c *Change) Abort() {
	if c.bindings != nil {
		c.bindings.Abort()
	}
	if c.dhcp != nil {
		c.dhcp.Abort()
	}
	<-c.changer.changing
}

// Commit puts the config to use, and returns its generation. It fails, and aborts the change, only if a
// binding that it would harm was made meanwhile, or if a device refuses a filter.
func (c *Change) Commit() (generation uint64, err error) {
	ch := c.changer
	err = c.bindings.Commit(func(table *rules.Table) error {
		if err := c.judgeLate(table); err != nil {
			return err
		}
		if err := c.filterDevices(table); err != nil {
			return err
		}
		c.dhcp.Commit()
		generation = ch.Snapshots.PublishConfig(c.state, table)

		return nil
	})
	if err != nil {
		c.Abort()
		return 0, fmt.Errorf("%s: %w", c.state.Config.Path, err)
	}
	<-ch.changing
	ch.Committed()
	return generation, nil
}

// filterDevices is the one step that cannot be tried without taking it. So it comes last, and is undone if it fails.
func (c *Change) filterDevices(table *rules.Table) error {
	ch := c.changer
	err := ch.Devices.Filter(c.state.Config, c.state.NewSetup(table, nil))
	running := ch.Snapshots.State()
	if err == nil || running == nil {
		return err
	}
	if errUndo := ch.Devices.Filter(running.Config, running.Setup); errUndo != nil {
		ch.Log.Error("a device did not take its old filters back; restart the relay", zap.Error(errUndo))
	}
	return err
}
