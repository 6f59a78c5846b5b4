// Package monitor says how a running relay is doing: its status, its rates, and whether it should get traffic.
package monitor

import (
	"fmt"
	"reflect"
	"slices"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/internal/control/change"
	"softwired/internal/control/drain"
	"softwired/internal/control/monitor/flood"
	"softwired/internal/control/monitor/health"
	"softwired/internal/control/snapshot"
	"softwired/internal/control/workers"
	"softwired/internal/subscribers/bindings/service"
	"softwired/internal/subscribers/dhcp"
	"softwired/internal/subscribers/overrides"
	"softwired/internal/sys/logging"
	"softwired/internal/sys/wait"
	"softwired/pktio/dpdk"
)

const (
	// CheckEvery is how often Check should be called.
	CheckEvery  = 250 * time.Millisecond
	sampleEvery = time.Second
	// startingFor is how long links and gateways may take to come up before that is worth a warning.
	startingFor = 3 * time.Second
)

// Devices say how they are.
type Devices interface {
	// Of returns the index of a link's device, among the States and the Details.
	Of(l *config.Link) int
	States() []dpdk.DeviceState
	Details() []dpdk.Details
	Buffers() (inUse, total int)
}

// Options are what a Monitor looks at.
type Options struct {
	Snapshots *snapshot.Publisher
	Changes   *change.Changer
	Drain     *drain.Drain
	Overrides *overrides.List
	Bindings  *service.Service
	DHCP      *dhcp.Relay
	Workers   *workers.Pool
	Devices   Devices
	Log       *logging.Log
	Changed   *wait.Signal // it notifies this of each sample, and when the health changes
	Version   string
	Started   time.Time
	Faults    func() api.Faults // of the parts of the relay that the monitor cannot see
}

// A Fleet is the relay's part in one.
type Fleet interface {
	Problem() string
	Faults() api.Faults
	Describe(c *api.Cluster)
	// FloodParts returns the sum of the other relays'.
	FloodParts() flood.Parts
}

// A Monitor is safe for concurrent use, but only one goroutine may call Check.
type Monitor struct {
	Options
	Fleet Fleet // nil without a cluster; set it before the first Check

	recent atomic.Pointer[recent]

	floods  floodState
	hour    hour
	wiring  health.Wiring
	replies *workers.Replies
	pools   atomic.Pointer[poolCount]
	checked atomic.Pointer[api.Health]
	logged  []string // the problems and warnings that were last reported
}

// recent is the last two samples of the counters, and the warnings that follow from them.
type recent struct {
	older, newer api.Status
	warnings     []string
}

// New returns a monitor of a relay whose workers have started.
func New(o Options) *Monitor {
	m := &Monitor{Options: o, replies: o.Workers.WatchReplies()}
	m.floods.began = time.Now()
	m.floods.current.Store(&flood.Round{Floods: []api.Flood{}})
	m.pools.Store(&poolCount{})
	m.countPools()
	first := m.totals()
	m.recent.Store(&recent{older: first, newer: first})
	m.checked.Store(new(m.Health()))
	return m
}

// Health says what, if anything, keeps the relay from forwarding.
func (m *Monitor) Health() api.Health { return m.health(m.ports()) }

func (m *Monitor) health(ports []api.Port) api.Health {
	h := api.Health{Draining: m.Drain.IsOn()}
	h.Problems, h.Warnings = health.Links(m.Snapshots.State().Links, ports)
	for _, core := range m.Workers.Stuck() {
		h.Problems = append(h.Problems, fmt.Sprintf("the worker on lcore %d is stuck", core))
	}
	h.Warnings = append(h.Warnings, m.recent.Load().warnings...)
	switch cluster := m.Bindings.Replica.Status(); {
	case cluster.IsBehind:
		h.Problems = append(h.Problems, "its bindings are out of date: "+cluster.Outage)
	case !cluster.HasCopy:
		h.Problems = append(h.Problems, "it has never had the cluster's bindings, since it cannot follow etcd")
	}
	if problem := m.Changes.Problem(); problem != "" {
		h.Problems = append(h.Problems, problem)
	}
	if m.Fleet != nil && m.Fleet.Problem() != "" {
		h.Problems = append(h.Problems, m.Fleet.Problem())
	} else if m.Snapshots.State().IsWaiting() {
		h.Problems = append(h.Problems,
			"it has not had the fleet's config yet; if there is none, run softwired fleet apply")
	}
	h.Faults = []api.FaultKind{}
	for _, f := range m.faults() {
		h.Warnings = append(h.Warnings, f.Text)
		h.Faults = append(h.Faults, f.Kind)
	}
	h.Healthy = len(h.Problems) == 0
	return h
}

func (m *Monitor) faults() api.Faults {
	faults := append(m.Faults(), health.FullPools(m.pools.Load().usages)...).With(api.FaultLog, m.Log.Fault())
	if m.Fleet != nil {
		faults = append(faults, m.Fleet.Faults()...)
	}
	return faults
}

// Pools returns how full the pools were lately. The caller must not change them.
func (m *Monitor) Pools() []api.Pool { return m.pools.Load().usages }

// A poolCount is how full the pools were in one table.
type poolCount struct {
	usages     []api.Pool
	generation uint64
	next       time.Time // before which they are not counted again
}

// countPools spends at most a hundredth of its time on that, since there may be millions of bindings.
func (m *Monitor) countPools() {
	start := time.Now()
	m.Snapshots.Read(func(s *snapshot.Snapshot) {
		if last := m.pools.Load(); s.Generation != last.generation && start.After(last.next) {
			usages := dhcp.Usages(s.Table)
			m.pools.Store(&poolCount{usages, s.Generation, start.Add(100 * time.Since(start))})
		}
	})
}

// isOneOfSeveral reports whether the config is that of a relay among others, whose traffic may well go only one way.
func (m *Monitor) isOneOfSeveral() bool {
	announces := slices.ContainsFunc(m.Snapshots.State().Links, func(l config.Link) bool { return l.Hosted })
	return announces || m.Bindings.Replica != nil
}

// Check samples the counters, steers traffic off links that are down, and logs what has changed in the health.
func (m *Monitor) Check() api.Health {
	m.sample()
	m.watchFloods()
	m.countPools()
	ports := m.ports()
	setup := m.Snapshots.State().Setup
	for i, p := range ports {
		setup.SetUp(i+1, p.Up)
	}
	h := m.health(ports)
	if last := m.checked.Swap(&h); !reflect.DeepEqual(*last, h) {
		m.Changed.Notify()
	}
	m.report(&h)
	return h
}

func (m *Monitor) sample() {
	last := &m.recent.Load().newer
	age := time.Since(m.Started).Seconds() - last.UptimeSeconds
	if age < (sampleEvery - CheckEvery/2).Seconds() {
		return
	}
	next := &recent{older: *last, newer: m.totals()}
	addRates(&next.newer, &next.older)
	next.warnings = slices.Concat(health.Traffic(&next.older, &next.newer), m.wiring.Look(&next.newer))
	heard := m.replies.Heard()
	if !m.isOneOfSeveral() {
		next.warnings = append(next.warnings, m.wiring.OneWay(&next.newer, heard)...)
	}
	m.hour.add(&next.newer)
	m.recent.Store(next)
	m.Changed.Notify()
}

// report logs each problem and warning when it starts and when it ends.
func (m *Monitor) report(h *api.Health) {
	if time.Since(m.Started) < startingFor {
		return
	}
	all := slices.Concat(h.Problems, h.Warnings)
	for i, problem := range all {
		switch {
		case slices.Contains(m.logged, problem):
		case i < len(h.Problems):
			m.Log.Warn("unhealthy", zap.String("problem", problem))
		default:
			m.Log.Warn("still forwarding", zap.String("problem", problem))
		}
	}
	for _, problem := range m.logged {
		if !slices.Contains(all, problem) {
			m.Log.Info("recovered", zap.String("from", problem))
		}
	}
	m.logged = all
}
