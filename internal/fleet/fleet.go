// Package fleet is a relay's part in running many as one. It keeps its keys under _fleet/ in the cluster's prefix.
// Packages members and rollout list theirs, and the rest are these:
//
//	block/PREFIX   a block of the whole cluster, or the end of one
//	declined/KEY   a lease that a client has declined
//	flood/INSTANCE a relay's parts in what may be floods, while it has any
//	call/ID        a top, a trace or an answer that every relay is asked for; the answers are under _replies/ID/
//
// Each limit of the whole cluster, or the end of one, is under _limits/limit/PREFIX.
package fleet

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"softwired/internal/api"
	"softwired/internal/control"
	"softwired/internal/control/monitor/flood"
	"softwired/internal/fleet/members"
	"softwired/internal/fleet/rollout"
	"softwired/internal/store/etcd"
	"softwired/internal/sys/wait"
)

// An Agent is safe for concurrent use.
type Agent struct {
	Rollouts *rollout.Rollouts

	relay     *control.Relay
	mirror    *etcd.Mirror
	members   *members.Registry
	overrides map[api.Action]*sharedOverrides
	calls     *etcd.Table[call]
	floods    *etcd.Table[flood.Parts]
	compared  atomic.Pointer[comparison]
}

// New returns the agent of a relay that has its monitor.
func New(c *etcd.Conn, relay *control.Relay) (*Agent, error) {
	m := etcd.NewMirror(c, "_fleet/", "_limits/")
	a := &Agent{relay: relay, mirror: m, calls: etcd.NewTable[call](m, "_fleet/call/")}
	a.floods = etcd.NewTable[flood.Parts](m, "_fleet/flood/")
	a.compared.Store(&comparison{})
	a.overrides = map[api.Action]*sharedOverrides{}
	for _, action := range api.Actions {
		a.overrides[action] = newSharedOverrides(action, m, relay)
	}
	var err error
	if a.members, err = members.New(m, relay.Store, relay.State().Config.StateDir, relay.Clock); err != nil {
		return nil, err
	}
	if a.Rollouts, err = rollout.New(m, a.members, relay); err != nil {
		return nil, err
	}
	relay.DHCP.ShareDeclines(declines{m, etcd.NewTable[struct{}](m, "_fleet/declined/")})
	relay.Monitor.Fleet = a
	return a, nil
}

// Run takes part in the fleet until ctx ends. Each part waits on the mirror, which is also told of the relay's changes.
func (a *Agent) Run(ctx context.Context) {
	following, stopFollowing := context.WithCancel(context.WithoutCancel(ctx))
	go a.mirror.Run(following)
	defer stopFollowing()
	go a.relay.Changed.Each(ctx, a.mirror.Changed.Notify)
	wait.All(ctx, a.members.KeepLease, a.register, a.Rollouts.Run, a.compare, a.answerCalls, a.shareFloods,
		a.overrides[api.Block].run, a.overrides[api.Limit].run)
}

func (a *Agent) register(ctx context.Context) {
	a.mirror.Changed.Each(ctx, func() { a.members.Publish(ctx, a.describe) })
}

func (a *Agent) describe() (m members.Member) {
	state := a.relay.State()
	s := a.relay.Monitor.Recent()
	m.Relay = api.Relay{
		Name: state.Config.Cluster.Name, Version: s.Version, Healthy: s.Healthy, Drained: s.Draining,
		Fingerprint: state.Fingerprint, SharedConfig: state.Config.SharesConfig, Revision: a.Rollouts.Revision(),
		Problems: append([]string{}, s.Problems...), Warnings: len(s.Warnings),
		Load: s.Load(), LinkLoad: a.relay.Monitor.LinkLoad(), Workers: len(s.Workers),
	}
	if state.Config.Shared != nil {
		m.Digest = state.Config.Shared.Digest
	}
	outcome := a.compared.Load()
	m.Outline = outcome.published
	m.Differences = append([]string{}, outcome.differences...)
	return m
}

// Problem says why the relay should get no traffic, as far as the fleet goes, or is empty.
func (a *Agent) Problem() string { return a.Rollouts.Problem() }

// Faults returns what the relay forwards in spite of, as far as the fleet goes.
func (a *Agent) Faults() api.Faults {
	return api.Faults{}.With(api.FaultConfigDiffers, a.compared.Load().warning)
}

// Describe adds the fleet's part to the status of the cluster.
func (a *Agent) Describe(c *api.Cluster) {
	c.Name = a.relay.State().Config.Cluster.Name
	c.ConfigRevision = a.Rollouts.Revision()
	if a.mirror.Lost() > members.SilentAfter {
		return // it does not know
	}
	for _, m := range a.members.All() {
		switch {
		case m.Silent:
			c.Relays.Silent++
		case !m.Healthy:
			c.Relays.Unhealthy++
		case m.Drained:
			c.Relays.Drained++
		default:
			c.Relays.Serving++
		}
	}
}

// Status returns the relays of the fleet.
func (a *Agent) Status(ctx context.Context) (api.Fleet, error) {
	if err := a.mirror.InTouch(ctx); err != nil {
		return api.Fleet{}, err
	}
	// A relay that has only just started is not in its own list yet.
	a.mirror.Changed.Within(ctx, time.Second, func() bool {
		return slices.ContainsFunc(a.members.All(), func(m members.Member) bool {
			return m.Instance == a.members.Self().Instance
		})
	})
	f := api.Fleet{Relays: []api.Relay{}, Pools: a.relay.Monitor.Pools()}
	f.Revision, f.Rollout = a.Rollouts.Plan()
	for _, m := range a.members.All() {
		f.Relays = append(f.Relays, m.Relay)
	}
	f.Failover = failover(f.Relays)
	return f, nil
}

// Forget removes the silent relays that have a name or an ID, and returns the rest.
func (a *Agent) Forget(ctx context.Context, name string) (api.Fleet, error) {
	if err := a.mirror.InTouch(ctx); err != nil {
		return api.Fleet{}, err
	}
	if err := a.members.Forget(ctx, name); api.KindOf(err) == api.NotFound {
		return api.Fleet{}, err
	} else if err != nil {
		return api.Fleet{}, etcd.Unconfirmed(err)
	}
	return a.Status(ctx)
}
