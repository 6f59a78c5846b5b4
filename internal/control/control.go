// Package control is the one owner of what a relay runs: its config, its table, its blocks and limits, and its drain.
//
// Whoever reads gets a Snapshot, which never changes, and so holds up no writer. A new config is first
// prepared, which does all that can fail and changes nothing, and is then committed or aborted. Every
// change ends in Owner.publish, which gives the workers the next snapshot.
//
// Locks are taken in this order: Owner.reloading, Owner.changing, the binding service's own,
// Owner.publishing, Owner.reading. None is held while a client is sending or receiving.
package control

import (
	"context"
	"net/netip"
	"path/filepath"
	"sync"
	"sync/atomic"

	"softwired/internal/api"
	"softwired/internal/bindings/dhcp"
	"softwired/internal/bindings/service"
	"softwired/internal/clock"
	"softwired/internal/config"
	"softwired/internal/control/blocklist"
	"softwired/internal/control/limitlist"
	"softwired/internal/fault"
	"softwired/internal/fleet/conn"
	"softwired/internal/logging"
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

// Workers are the threads that forward.
type Workers interface {
	// Use gives them a setup, and reports whether all have stopped using earlier ones.
	Use(setup *relay.Setup) (all bool)
}

// Options are what an Owner works with.
type Options struct {
	Devices Devices
	Workers Workers
	Send    func(relay.Parcel) // sends a DHCP reply to a subscriber
	Log     *logging.Log
	Etcd    *conn.Conn                 // nil for a relay that has no cluster
	Clock   clock.Source               // nil for the machine's own
	Check   func(*config.Config) error // of what the owner does not own; may be nil
}

// An Owner is safe for concurrent use.
type Owner struct {
	options   Options
	log       *logging.Log
	clock     *clock.Watch
	bindings  *service.Service
	dhcp      *dhcp.Relay
	blocks    blocklist.List // as they were found at start
	limits    *limitlist.List
	stateDir  string
	draining  atomic.Bool
	agreement atomic.Pointer[service.Agreement]
	reloads   atomic.Pointer[api.Reloads]
	ready     atomic.Pointer[Change] // that TryShared has left
	trial     atomic.Pointer[trial]  // nil unless a reload waits to be confirmed

	undoneElsewhere map[netip.Prefix]api.Block // hold publishing
	rates           *relay.SubscriberRates     // of the limits that are in force; hold publishing

	reloading  sync.Mutex    // held from reading the file to the end, so that an older file never wins
	changing   chan struct{} // full from Prepare until Commit or Abort
	closed     chan struct{}
	publishing sync.Mutex // held from copying the current snapshot until the workers have the next

	reading sync.Mutex // guards the two fields below, and each snapshot's readers
	current *Snapshot
	earlier []*Snapshot // the replaced ones that still have readers, oldest first
}

// Open opens what is stored in a config's state_dir. It does not touch the devices or the workers, which
// need not exist yet. Commit the config before anything else.
func Open(c *config.Config, options Options) (*Owner, error) {
	o := &Owner{options: options, log: options.Log, changing: make(chan struct{}, 1), closed: make(chan struct{})}
	o.reloads.Store(&api.Reloads{})
	o.stateDir = c.StateDir
	o.undoneElsewhere = map[netip.Prefix]api.Block{}
	o.draining.Store(o.IsDrainHeld())
	var err error
	if options.Clock == nil {
		options.Clock = clock.System
	}
	o.clock = clock.Open(c.StateDir, options.Clock)
	if options.Etcd != nil {
		o.clock.SetPeers(nil, true) // until package fleet has heard them
	}
	o.SetAgreement(service.Agrees)
	if c.SharesConfig {
		o.SetAgreement(service.OutOfTouch)
	}
	o.resumeTrial()
	stored := service.Options{
		StateDir: c.StateDir, History: c.History, Clock: o.clock,
		Etcd: options.Etcd, Name: c.Name, Agreement: func() service.Agreement { return *o.agreement.Load() },
	}
	if o.bindings, err = service.Open(stored, o.log, o.publishTable); err != nil {
		return nil, err
	}
	if o.blocks, err = blocklist.Open(c.StateDir); err == nil {
		o.limits, err = limitlist.Open(c.StateDir)
	}
	if err != nil {
		o.bindings.Close()
		return nil, err
	}
	o.log.SpoolTo(filepath.Join(c.StateDir, "log.spool"))
	o.clock.Check()
	o.rates = o.rates.With(o.limits.Review(o.clock.Earliest()))
	o.dhcp = dhcp.NewRelay(dhcp.Options{
		Leases: o.bindings, ReadTable: o.ReadTable, Send: options.Send, Clock: o.clock, Log: o.log.Logger,
	})
	return o, nil
}

// SetAgreement says whether the fleet maps as this relay does. The history records only while it does.
func (o *Owner) SetAgreement(a service.Agreement) { o.agreement.Store(&a) }

// Run makes the changes of bindings, and ends leases and blocks on time, until ctx ends.
func (o *Owner) Run(ctx context.Context) {
	var running sync.WaitGroup
	running.Go(func() { o.bindings.Run(ctx) })
	go o.watchTrial(ctx) // nothing waits for it, since a reload may be reading a file for ever
	o.endBlocks(ctx)
	running.Wait()
}

// Stop waits for any change of config that is under way, and refuses all later ones.
func (o *Owner) Stop() {
	close(o.closed)
	o.ForgetShared()
	o.changing <- struct{}{}
}

// Close closes the store and the sockets, once Run has returned.
func (o *Owner) Close() {
	o.clock.Check()
	o.dhcp.Close()
	o.bindings.Close()
}

// Bindings returns the service through which run-time bindings change.
func (o *Owner) Bindings() *service.Service { return o.bindings }

// Clock returns the relay's time.
func (o *Owner) Clock() *clock.Watch { return o.clock }

// DHCP returns the relay's DHCP server and relay agent.
func (o *Owner) DHCP() *dhcp.Relay { return o.dhcp }

// Faults returns what the relay forwards in spite of, among the things that the owner has.
func (o *Owner) Faults() fault.List { return o.bindings.Faults().With(fault.Clock, o.clock.Fault()) }

// TakeDHCP takes a subscriber's DHCP request. It does not wait for the answer.
func (o *Owner) TakeDHCP(p *relay.Parcel) { o.dhcp.Request(p) }

// ReadTable calls f with the table of the current snapshot.
func (o *Owner) ReadTable(f func(*rules.Table)) { o.Read(func(s *Snapshot) { f(s.Table) }) }
