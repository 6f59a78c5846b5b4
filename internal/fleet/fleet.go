// Package fleet is a relay's part in running many as one. It keeps its keys under _fleet/ in the cluster's prefix,
// where earlier releases pass over them. Packages members and rollout list theirs, and the rest are these:
//
//	block/PREFIX   a block of the whole cluster, or the end of one
//	declined/KEY   a lease that a client has declined
//	call/ID        a top or a trace that every relay is asked for; the answers are under _replies/ID/
//
// Each limit of the whole cluster, or the end of one, is under _limits/limit/PREFIX.
package fleet

import (
	"context"
	"slices"
	"sync"
	"time"

	"softwired/internal/api"
	"softwired/internal/capture/describe"
	"softwired/internal/config"
	"softwired/internal/control"
	"softwired/internal/fault"
	"softwired/internal/fleet/conn"
	"softwired/internal/fleet/members"
	"softwired/internal/fleet/mirror"
	"softwired/internal/fleet/rollout"
	"softwired/internal/logging"
)

// A Relay is the running relay that an Agent speaks for.
type Relay interface {
	Status() api.Status
	// Recent returns the status of the last second or so, with the health as it is now. It costs next to nothing.
	Recent() api.Status
	Top(ctx context.Context, period time.Duration, count int) (api.Top, error)
	PortUsage(ctx context.Context, period time.Duration, count int) (api.PortUsage, error)
	Trace(ctx context.Context, t api.Trace, started func(), see func(describe.Event) error) error
	Job(f func())
}

// An Agent is safe for concurrent use.
type Agent struct {
	owner    *control.Owner
	relay    Relay
	mirror   *mirror.Mirror
	members  *members.Registry
	rollouts *rollout.Rollouts
	blocks   *mirror.Table[api.Block]
	limits   *sharedLimits
	calls    *mirror.Table[call]
	compared comparison
}

// New returns the agent of a relay whose first config is committed.
func New(etcd *conn.Conn, owner *control.Owner, relay Relay, log *logging.Log) *Agent {
	m := mirror.New(etcd, "_fleet/")
	a := &Agent{
		owner: owner, relay: relay, mirror: m,
		members: members.New(m, owner.State().Config.StateDir, owner.Clock()),
		blocks:  mirror.NewTable[api.Block](m, "block"),
		limits:  newSharedLimits(etcd, owner),
		calls:   mirror.NewTable[call](m, "call"),
	}
	a.rollouts = rollout.New(rollout.Options{
		Mirror: m, Members: a.members, Owner: owner, Log: log,
		Status: relay.Status, Recent: relay.Recent, Job: relay.Job,
	})
	owner.DHCP().ShareDeclines(declines{m, mirror.NewTable[struct{}](m, "declined")})
	return a
}

// Run takes part in the fleet until ctx ends.
func (a *Agent) Run(ctx context.Context) {
	var running sync.WaitGroup
	following, stopFollowing := context.WithCancel(context.WithoutCancel(ctx))
	go a.mirror.Run(following)
	defer stopFollowing()
	for _, part := range []func(context.Context){
		a.members.KeepLease, a.register, a.rollouts.Run, a.compare, a.shareBlocks, a.limits.run, a.answerCalls,
	} {
		running.Go(func() { part(ctx) })
	}
	running.Wait()
}

func (a *Agent) register(ctx context.Context) {
	_ = a.mirror.Repeat(ctx, func() bool {
		a.members.Publish(ctx, a.describe())
		return false
	})
}

func (a *Agent) describe() (m members.Member) {
	state := a.owner.State()
	s := a.relay.Recent()
	m.Relay = api.Relay{
		Name: state.Config.Name, Version: s.Version, Healthy: s.Healthy, Drained: s.Draining,
		Fingerprint: state.Fingerprint, SharedConfig: state.Config.SharesConfig, Revision: a.rollouts.Revision(),
		Problems: append([]string{}, s.Problems...), Warnings: len(s.Warnings),
	}
	for _, w := range s.Workers {
		m.Load = max(m.Load, w.Load)
	}
	if state.Config.Shared != nil {
		m.Digest = state.Config.Shared.Digest
	}
	outcome := a.compared.get()
	m.Outline = outcome.published
	m.Differences = append([]string{}, outcome.differences...)
	return m
}

// Problem says why the relay should get no traffic, as far as the fleet goes, or is empty.
func (a *Agent) Problem() string { return a.rollouts.Problem() }

// Faults returns what the relay forwards in spite of, as far as the fleet goes.
func (a *Agent) Faults() fault.List {
	return fault.List{}.With(fault.ConfigDiffers, a.compared.get().warning)
}

// Describe adds the fleet's part to the status of the cluster.
func (a *Agent) Describe(c *api.Cluster) {
	c.Name = a.owner.State().Config.Name
	c.ConfigRevision = a.rollouts.Revision()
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
	if err := rollout.CheckEtcd(ctx, a.mirror); err != nil {
		return api.Fleet{}, err
	}
	// A relay that has only just started is not in its own list yet.
	waiting, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	_ = a.mirror.Repeat(waiting, func() bool {
		return slices.ContainsFunc(a.members.All(), func(m members.Member) bool {
			return m.Instance == a.members.Self().Instance
		})
	})
	f := api.Fleet{Relays: []api.Relay{}}
	f.Revision, f.Rollout = a.rollouts.Plan()
	for _, m := range a.members.All() {
		f.Relays = append(f.Relays, m.Relay)
	}
	return f, nil
}

// Forget removes the silent relays that have a name or an ID, and returns the rest.
func (a *Agent) Forget(ctx context.Context, name string) (api.Fleet, error) {
	if err := rollout.CheckEtcd(ctx, a.mirror); err != nil {
		return api.Fleet{}, err
	}
	if err := a.members.Forget(ctx, name); api.KindOf(err) == api.NotFound {
		return api.Fleet{}, err
	} else if err != nil {
		return api.Fleet{}, rollout.Unavailable(err)
	}
	return a.Status(ctx)
}

// Apply rolls a config out, and calls see with each phase.
func (a *Agent) Apply(ctx context.Context, shared *config.Shared, how api.Apply, see func(api.Rollout)) error {
	return a.rollouts.Apply(ctx, shared, how, see)
}

// Rollback rolls out the config of an earlier revision, or with 0, of the one before the current.
func (a *Agent) Rollback(ctx context.Context, revision int, how api.Apply, see func(api.Rollout)) error {
	shared, err := a.rollouts.Earlier(ctx, revision)
	if err != nil {
		return err
	}
	return a.Apply(ctx, shared, how, see)
}

// Config returns the config of a revision, or with 0, the current one.
func (a *Agent) Config(ctx context.Context, revision int) (*config.Shared, error) {
	return a.rollouts.Current(ctx, revision)
}

// History returns the last rollouts that changed any relay, the newest first.
func (a *Agent) History(ctx context.Context) ([]api.Rollout, error) {
	err := rollout.CheckEtcd(ctx, a.mirror)
	return a.rollouts.History(), err
}
