// Package monitor says how a running relay is doing: its status, its rates, and whether it should get traffic.
package monitor

import (
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"softwired/internal/api"
	"softwired/internal/bindings/dhcp"
	"softwired/internal/config"
	"softwired/internal/control"
	"softwired/internal/fault"
	"softwired/internal/logging"
	"softwired/internal/monitor/health"
	"softwired/internal/workers"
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
	Owner   *control.Owner
	Workers *workers.Pool
	Devices Devices
	Log     *logging.Log
	Version string
	Started time.Time
	Faults  func() fault.List // of the parts of the relay that the monitor cannot see; may be nil
	Fleet   Fleet             // nil without a cluster
}

// A Fleet is the relay's part in one.
type Fleet interface {
	Problem() string
	Faults() fault.List
	Describe(c *api.Cluster)
}

// A Monitor is safe for concurrent use, but only one goroutine may call Check.
type Monitor struct {
	Options
	recent atomic.Pointer[recent]

	floods  floodState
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
	m.floods.current.Store(&[]api.Flood{})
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
	h := api.Health{Draining: m.Owner.Draining()}
	h.Problems, h.Warnings = health.Links(m.Owner.State().Links, ports)
	for _, core := range m.Workers.Stuck() {
		h.Problems = append(h.Problems, fmt.Sprintf("the worker on lcore %d is stuck", core))
	}
	h.Warnings = append(h.Warnings, m.recent.Load().warnings...)
	switch cluster := m.Owner.Bindings().ClusterStatus(); {
	case cluster.IsBehind:
		h.Problems = append(h.Problems, "its bindings are out of date: "+cluster.Outage)
	case cluster.Clustered && !cluster.HasCopy:
		h.Problems = append(h.Problems, "it has never had the cluster's bindings, since it cannot follow etcd")
	}
	if m.Fleet != nil && m.Fleet.Problem() != "" {
		h.Problems = append(h.Problems, m.Fleet.Problem())
	} else if m.Owner.State().IsWaiting() {
		h.Problems = append(h.Problems,
			"it has not had the fleet's config yet; if there is none, run softwired fleet apply")
	}
	h.Faults = []fault.Kind{}
	for _, f := range m.faults() {
		h.Warnings = append(h.Warnings, f.Text)
		h.Faults = append(h.Faults, f.Kind)
	}
	h.Healthy = len(h.Problems) == 0
	return h
}

func (m *Monitor) faults() fault.List {
	faults := append(m.Owner.Faults(), health.FullPools(m.pools.Load().usages)...).With(fault.Log, m.Log.Fault())
	if m.Faults != nil {
		faults = append(faults, m.Faults()...)
	}
	if m.Fleet != nil {
		faults = append(faults, m.Fleet.Faults()...)
	}
	return faults
}

// A poolCount is how full the pools were in one table.
type poolCount struct {
	usages     []dhcp.Usage
	generation uint64
	next       time.Time // before which they are not counted again
}

// countPools spends at most a hundredth of its time on that, since there may be millions of bindings.
func (m *Monitor) countPools() {
	start := time.Now()
	m.Owner.Read(func(s *control.Snapshot) {
		if last := m.pools.Load(); s.Generation != last.generation && start.After(last.next) {
			usages := dhcp.Usages(s.Table)
			m.pools.Store(&poolCount{usages, s.Generation, start.Add(100 * time.Since(start))})
		}
	})
}

// isOneOfSeveral reports whether the config is that of a relay among others, whose traffic may well go only one way.
func (m *Monitor) isOneOfSeveral() bool {
	announces := slices.ContainsFunc(m.Owner.State().Links, func(l config.Link) bool { return l.Hosted })
	return announces || m.Owner.Bindings().ClusterStatus().Clustered
}

// Check samples the counters, steers traffic off links that are down, and logs what has changed in the health.
func (m *Monitor) Check() api.Health {
	m.sample()
	m.watchFloods()
	m.countPools()
	ports := m.ports()
	setup := m.Owner.State().Setup
	for i, p := range ports {
		setup.SetUp(i+1, p.Up)
	}
	h := m.health(ports)
	m.checked.Store(&h)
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
	m.recent.Store(next)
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
