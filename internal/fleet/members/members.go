// Package members says which relays a fleet has. Each relay writes two keys, and only when they change, so that
// a fleet at rest adds nothing to etcd's history:
//
//	relay/ID   how it is; this stays when it stops
//	alive/ID   that it runs, and what its clock says; this ends with a lease
package members

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"

	"softwired/internal/api"
	"softwired/internal/store/etcd"
	"softwired/internal/store/state"
	"softwired/internal/sys/clock"
	"softwired/internal/sys/wait"
)

// SilentAfter is how long a relay may be out of touch with etcd before the others go on without it.
const SilentAfter = 5 * time.Second

// A Member is a relay's record.
type Member struct {
	api.Relay
	Instance string `json:"instance"` // is new with each start
	Digest   string `json:"digest"`   // of the shared config that it runs
	Outline  string `json:"outline"`  // the blob that has its config's, while relays differ
}

// A Self is who this relay is in the fleet.
type Self struct {
	ID, Instance string
	Lease        etcd.Lease // of what should end when it goes silent; none until etcd has answered
}

// A Registry is safe for concurrent use.
type Registry struct {
	mirror   *etcd.Mirror
	records  *etcd.Table[Member]
	presence *etcd.Table[presence]
	store    *state.DB
	clocks   clocks

	mu   sync.Mutex
	self Self

	publishing sync.Mutex
	loadSaidAt time.Time
}

// New adds the members to a mirror.
func New(m *etcd.Mirror, store *state.DB, stateDir string, watch *clock.Watch) (*Registry, error) {
	r := &Registry{
		mirror: m, store: store, clocks: clocks{watch: watch}, self: Self{ID: idOf(stateDir), Instance: rand.Text()},
		records: etcd.NewTable[Member](m, "_fleet/relay/"), presence: etcd.NewTable[presence](m, "_fleet/alive/"),
	}
	return r, store.Get(state.RelayID, &r.self.ID)
}

// idOf returns an ID that outlasts a restart, and needs no room on the disk.
func idOf(stateDir string) string {
	machine, _ := os.ReadFile("/etc/machine-id")
	host, _ := os.Hostname()
	dir, _ := filepath.Abs(stateDir)
	return shortHash(string(machine) + host + dir)
}

func shortHash(text string) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:4])
}

// Self returns who this relay is.
func (r *Registry) Self() Self {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.self
}

func (r *Registry) change(f func(*Self)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	before := r.self
	f(&r.self)
	if r.self != before {
		r.mirror.Changed.Notify()
	}
}

// All returns the members, in the order of their names.
func (r *Registry) All() (all []Member) {
	for id, e := range r.records.All() {
		m := e.Value
		m.ID = id
		m.Silent = r.presence.Get(id).Value.Instance != m.Instance
		m.Healthy = m.Healthy && !m.Silent
		all = append(all, m)
	}
	slices.SortFunc(all, func(a, b Member) int { return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.ID, b.ID)) })
	return all
}

// Live returns those that are not silent. Where two have one name, each gets its ID added.
func (r *Registry) Live() []Member {
	live := slices.DeleteFunc(r.All(), func(m Member) bool { return m.Silent })
	counts := map[string]int{}
	for _, m := range live {
		counts[m.Name]++
	}
	for i, m := range live {
		if counts[m.Name] > 1 {
			live[i].Name = fmt.Sprintf("%s (%s)", m.Name, m.ID)
		}
	}
	return live
}

// Forget removes the silent relays that have a name or an ID.
func (r *Registry) Forget(ctx context.Context, name string) error {
	var ops []etcd.Op
	var names []string
	for _, m := range r.All() {
		if m.Silent && (m.Name == name || m.ID == name) {
			ops = append(ops, r.records.Delete(m.ID))
		} else if m.Silent {
			names = append(names, m.Name)
		}
	}
	if len(ops) == 0 {
		return api.Errorf(api.NotFound, "no silent relay is called %.80q; the silent ones are: %s",
			name, cmp.Or(strings.Join(names, ", "), "none"))
	}
	return r.mirror.Write(ctx, nil, ops...)
}

// KeepLease renews the relay's lease until ctx ends, and then gives it up, so that the others know at once.
func (r *Registry) KeepLease(ctx context.Context) {
	for ctx.Err() == nil {
		lease := r.Self().Lease
		var err error
		if lease == etcd.NoLease {
			lease, err = r.mirror.Grant(ctx, SilentAfter)
		} else if err = r.mirror.Renew(ctx, lease); errors.Is(err, rpctypes.ErrLeaseNotFound) {
			lease = etcd.NoLease
		}
		r.change(func(s *Self) { s.Lease = lease })
		pause := SilentAfter / 5
		if err != nil {
			pause = 100 * time.Millisecond
		}
		wait.Sleep(ctx, pause)
	}
	if lease := r.Self().Lease; lease != etcd.NoLease && r.mirror.Lost() == 0 {
		r.mirror.Revoke(ctx, lease)
	}
}

// Publish writes the relay's record and its presence, if they are out of date.
func (r *Registry) Publish(ctx context.Context, describe func() Member) {
	r.publishing.Lock()
	defer r.publishing.Unlock()
	record := describe()
	r.yieldID()
	self := r.Self()
	r.clocks.listen(self.ID, r.presence.All(), r.mirror.Lost() == 0)
	if r.mirror.Lost() > 0 || self.Lease == etcd.NoLease {
		return
	}
	record.ID = self.ID
	record.Instance = self.Instance
	var ops []etcd.Op
	if r.isNews(&record, r.records.Get(self.ID).Value) {
		ops = append(ops, r.records.Put(self.ID, record, etcd.NoLease))
	}
	next, isDue := r.clocks.due(self, r.presence.Get(self.ID).Value)
	if isDue {
		ops = append(ops, r.presence.Put(self.ID, next, self.Lease))
	}
	if len(ops) > 0 && r.mirror.Write(ctx, nil, ops...) == nil && isDue {
		r.clocks.said(next)
	}
}

// isNews reports whether a record is worth writing. The load never stands still, so it counts only now and then.
func (r *Registry) isNews(record *Member, written Member) bool {
	const step, atMostEvery = 0.05, 10 * time.Second
	moved := max(math.Abs(record.Load-written.Load), math.Abs(record.LinkLoad-written.LinkLoad))
	hasMoved := moved >= step && time.Since(r.loadSaidAt) > atMostEvery
	written.Load = record.Load
	written.LinkLoad = record.LinkLoad
	if !hasMoved && reflect.DeepEqual(*record, written) {
		return false
	}
	r.loadSaidAt = time.Now()
	return true
}

// yieldID takes a new ID if another relay has just claimed this one, as the clone of a machine does.
func (r *Registry) yieldID() {
	self := r.Self()
	claim := r.presence.Get(self.ID)
	if claim.Heard.IsZero() || claim.Value.Instance == self.Instance {
		return
	}
	id := shortHash(rand.Text())
	r.store.Keep(state.Changes{state.RelayID: id})
	r.change(func(s *Self) { s.ID = id })
}

// StepAside has the relay's record say that it is drained, as long as that of one of some instances says that it
// serves. Of two relays that vouch for each other at once, etcd lets only one through. The record stays as it is
// until done is called.
func (r *Registry) StepAside(ctx context.Context, fit []string, dryRun bool) (done func(), err error) {
	r.publishing.Lock()
	done = func() {
		r.publishing.Unlock()
		r.mirror.Changed.Notify()
	}
	err = etcd.ErrNotMade
	r.mirror.Changed.Within(ctx, etcd.Timeout, func() bool {
		self := r.Self()
		own := r.records.Get(self.ID).Value
		own.Drained = true
		for id, e := range r.records.All() {
			if other := e.Value; !other.Healthy || other.Drained || !slices.Contains(fit, other.Instance) {
				continue
			}
			err = nil
			if !dryRun {
				err = r.mirror.Write(ctx, r.records.StillAt(id, e.Revision), r.records.Put(self.ID, own, etcd.NoLease))
			}
			return !errors.Is(err, etcd.ErrNotMade)
		}
		return len(fit) == 0
	})
	return done, err
}
