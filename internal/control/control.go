// Package control puts a running relay together from its parts, each of which is a package beneath this one or among
// the subscribers'. It knows neither DPDK's cgo nor HTTP, so a test can run a whole relay on made-up devices.
package control

import (
	"context"
	"path/filepath"
	"slices"
	"time"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/internal/control/change"
	"softwired/internal/control/drain"
	"softwired/internal/control/heap"
	"softwired/internal/control/monitor"
	"softwired/internal/control/snapshot"
	"softwired/internal/control/workers"
	"softwired/internal/store/etcd"
	"softwired/internal/store/state"
	"softwired/internal/subscribers/bindings/service"
	"softwired/internal/subscribers/dhcp"
	"softwired/internal/subscribers/history"
	"softwired/internal/subscribers/overrides"
	"softwired/internal/sys/clock"
	"softwired/internal/sys/logging"
	"softwired/internal/sys/wait"
	"softwired/relay"
)

// Devices are the relay's network devices.
type Devices interface {
	change.Devices
	monitor.Devices
}

// A Host is the machine that a relay runs on.
type Host interface {
	// Check returns an error if a config names a file of the host's that cannot be used.
	Check(*config.Config) error
	// Reloading is told that a reload has begun, and returns what to tell when that is over.
	Reloading() (done func())
	// Announce brings the routes up to date, after a change of the config or of the drain.
	Announce()
	// Send sends a DHCP reply to a subscriber.
	Send(relay.PuntedPacket)
	Faults() api.Faults
}

// Options are what a Relay works with.
type Options struct {
	Devices Devices
	Host    Host
	Log     *logging.Log
	Etcd    *etcd.Conn   // nil for a relay that has no cluster
	Clock   clock.Source // nil for the machine's own
	Version string
}

// A Relay is safe for concurrent use.
type Relay struct {
	*snapshot.Publisher
	Changes   *change.Changer
	Drain     *drain.Drain
	Overrides *overrides.List
	Bindings  *service.Service
	DHCP      *dhcp.Relay
	Workers   *workers.Pool
	Monitor   *monitor.Monitor // nil until StartMonitor
	Clock     *clock.Watch
	Store     *state.DB
	Heap      *heap.Collector
	Log       *logging.Log

	// Changed is notified of each change of the config, of the drain and of the health, and of each new sample.
	Changed *wait.Signal

	options Options
	started time.Time
}

// Open opens what is stored in a config's state_dir. It does not touch the devices, which need not exist yet.
// Then call Changes.Start, start the workers, and call StartMonitor.
func Open(c *config.Config, o Options) (r *Relay, err error) {
	r = &Relay{Heap: &heap.Collector{}, Log: o.Log, Changed: &wait.Signal{}, options: o, started: time.Now()}
	r.Workers = &workers.Pool{Changed: r.Changed}
	r.Publisher = &snapshot.Publisher{Use: r.Workers.Use}
	r.Workers.ReadTable = r.ReadTable
	if r.Store, err = state.Open(c.StateDir); err != nil {
		return nil, err
	}
	if err := r.openClock(); err != nil {
		return nil, err
	}
	r.Bindings, err = service.Open(service.Options{
		StateDir: c.StateDir, History: c.History, Clock: r.Clock, Log: r.Log, Publish: r.PublishTable,
		Etcd: o.Etcd, Name: c.Cluster.Name,
	})
	if err != nil {
		return nil, err
	}
	if c.SharesConfig {
		r.Bindings.History.SetAgreement(history.OutOfTouch)
	}
	r.DHCP = dhcp.NewRelay(dhcp.Options{
		Leases: r.Bindings, ReadTable: r.ReadTable, Send: o.Host.Send, Clock: r.Clock, Log: r.Log.Logger,
	})
	if err := r.openSmallState(); err != nil {
		r.Bindings.Close()
		return nil, err
	}
	r.Log.SpoolTo(filepath.Join(c.StateDir, "log.spool"))
	r.maintain()
	return r, nil
}

func (r *Relay) openClock() error {
	var saved clock.Timeline
	if err := r.Store.Get(state.Clock, &saved); err != nil {
		return err
	}
	if r.options.Clock == nil {
		r.options.Clock = clock.System
	}
	r.Clock = clock.NewWatch(r.options.Clock, saved, func(seen clock.Timeline) {
		_ = r.Store.Commit(state.Changes{state.Clock: seen}) // without it, only a step across a restart goes unseen
	})
	if r.options.Etcd != nil {
		r.Clock.SetPeers(nil, true) // until package fleet has heard them
	}
	return nil
}

// openSmallState opens the parts that state.db has.
func (r *Relay) openSmallState() (err error) {
	host := r.options.Host
	changed := func() {
		host.Announce()
		r.Changed.Notify()
	}
	if r.Drain, err = drain.Open(r.Store, r.Log.Logger, changed); err != nil {
		return err
	}
	r.Overrides, err = overrides.Open(overrides.Options{
		State: r.Store, Clock: r.Clock, Audit: r.Log.Audit, Enforcer: r.Publisher, IsClustered: r.options.Etcd != nil,
	})
	if err != nil {
		return err
	}
	r.Changes, err = change.New(change.Options{
		Snapshots: r.Publisher, Bindings: r.Bindings, DHCP: r.DHCP, Devices: r.options.Devices, Store: r.Store,
		Clock: r.Clock, Heap: r.Heap, Log: r.Log, Check: host.Check, Reloading: host.Reloading, Committed: changed,
		Drain: r.Drain, RecentFrames: r.Workers.RecentFrames,
	})
	return err
}

// StartMonitor makes the monitor, once the workers have started.
func (r *Relay) StartMonitor() {
	r.Monitor = monitor.New(monitor.Options{
		Snapshots: r.Publisher, Changes: r.Changes, Drain: r.Drain, Overrides: r.Overrides, Bindings: r.Bindings,
		DHCP: r.DHCP, Workers: r.Workers, Devices: r.options.Devices, Log: r.Log, Changed: r.Changed,
		Version: r.options.Version, Started: r.started, Faults: r.faults,
	})
}

// faults returns what the relay forwards in spite of, among the things that the monitor cannot see.
func (r *Relay) faults() api.Faults {
	faults := r.Bindings.Faults()
	unstored := r.Store.Fault()
	if !slices.ContainsFunc(faults, func(f api.Fault) bool { return f.Kind == unstored.Kind }) {
		faults = faults.With(unstored.Kind, unstored.Text)
	}
	faults = faults.With(api.FaultClock, r.Clock.Fault()).With(api.FaultConfigHeld, r.Changes.Fault())
	return append(faults, r.options.Host.Faults()...)
}

// Run does the relay's chores, until ctx ends.
func (r *Relay) Run(ctx context.Context) {
	settings := func() *config.Config { return r.State().Config }
	// Nothing waits for these two, since reading a file can take for ever.
	go r.Changes.WatchTrials(ctx)
	go r.Changes.WatchFile(ctx)
	wait.All(ctx, r.Bindings.Run, r.Overrides.Run,
		func(ctx context.Context) { wait.Every(ctx, time.Second, r.maintain) },
		func(ctx context.Context) { r.Workers.ExportSFlow(ctx, settings, r.started, r.Log.Logger) },
		func(ctx context.Context) { r.Workers.CountPortsRegularly(ctx, settings) })
}

func (r *Relay) maintain() {
	r.Store.Flush()
	r.Clock.Check()
}

// Close closes the files and the sockets, once Run has returned.
func (r *Relay) Close() {
	r.maintain()
	r.DHCP.Close()
	r.Bindings.Close()
}
