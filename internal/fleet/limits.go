package fleet

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	etcd "go.etcd.io/etcd/client/v3"

	"softwired/internal/api"
	"softwired/internal/control"
	"softwired/internal/control/blocklist"
	"softwired/internal/fleet/conn"
	"softwired/internal/fleet/mirror"
)

// sharedLimits keeps the relay's limits and etcd's alike, by the same rule as the blocks. There may be many, so they
// have a mirror of their own, and only those that have changed on either side are compared.
type sharedLimits struct {
	owner  *control.Owner
	mirror *mirror.Mirror
	keys   *mirror.Table[api.Limit]

	mu          sync.Mutex
	due         map[string]bool // the names that have yet to be compared
	comparedAll time.Time
}

func newSharedLimits(c *conn.Conn, owner *control.Owner) *sharedLimits {
	m := mirror.New(c, "_limits/")
	return &sharedLimits{owner: owner, mirror: m, keys: mirror.NewTable[api.Limit](m, "limit"), due: map[string]bool{}}
}

func (s *sharedLimits) run(ctx context.Context) {
	go s.mirror.Run(ctx)
	_ = s.mirror.Repeat(ctx, func() bool {
		s.merge(ctx, nil)
		return false
	})
}

// merge compares what is due, and these limits too. It reports whether etcd then has the relay's last word on all.
func (s *sharedLimits) merge(ctx context.Context, own []api.Limit) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.markDue(own)
	if s.mirror.Lost() > 0 {
		return false
	}
	changed := s.keys.TakeChanged()
	maps.Copy(s.due, changed)
	if changed == nil || time.Since(s.comparedAll) > time.Hour {
		s.comparedAll = time.Now()
		s.markDue(s.owner.LimitList().All())
		for name := range s.keys.All() {
			s.due[name] = true
		}
	}
	writes := s.compare()
	clear(s.due)
	if writeAll(ctx, s.mirror, writes) == nil {
		return true
	}
	for _, w := range writes {
		s.due[w.name] = true
	}
	return false
}

func (s *sharedLimits) markDue(limits []api.Limit) {
	for i := range limits {
		if limits[i].IsShared() {
			s.due[limits[i].Subscriber.String()] = true
		}
	}
}

// compare adopts those that are due and that etcd has newer, and returns the writes for those that it has older.
func (s *sharedLimits) compare() (writes []write) {
	var theirs []api.Limit
	agreed := s.owner.Clock().Agreed()
	latest := s.owner.Clock().Latest()
	for name := range s.due {
		e := s.keys.Get(name)
		subscriber, _ := netip.ParsePrefix(name)
		own := s.owner.LimitList().Get(subscriber, true)
		stillThere := s.keys.StillAt(name, e.Revision)
		switch {
		case blocklist.IsNewer(&own.Block, &e.Value.Block) && !blocklist.IsForgotten(&own.Block, latest):
			writes = append(writes, write{name, s.keys.Put(name, own, etcd.NoLease), stillThere})
		case blocklist.IsForgotten(&e.Value.Block, agreed):
			writes = append(writes, write{name, s.keys.Delete(name), stillThere})
		case e.Value.Subscriber.IsValid():
			theirs = append(theirs, e.Value)
		}
	}
	if len(theirs) > 0 {
		s.owner.AdoptLimits(theirs)
	}
	return writes
}

// Limit makes or undoes limits, on the whole cluster unless the request is local.
func (a *Agent) Limit(ctx context.Context, r api.LimitRequest) ([]api.Limit, error) {
	s := a.limits
	if r.BitsPerSecond == 0 && s.mirror.Lost() == 0 {
		_ = s.mirror.Sync(ctx) // another relay may have made it a moment ago
	}
	s.merge(ctx, nil)
	limits, err := a.owner.Limit(r)
	if err != nil || !slices.ContainsFunc(limits, func(l api.Limit) bool { return l.IsShared() }) {
		return limits, err
	}
	isShared := s.merge(context.WithoutCancel(ctx), limits)
	ctx, cancel := context.WithTimeout(ctx, 2*conn.Timeout)
	defer cancel()
	_ = s.mirror.Repeat(ctx, func() bool {
		isShared = isShared || s.merge(ctx, nil)
		return isShared || s.mirror.Lost() > time.Second
	})
	if !isShared {
		limits[0].Warning = notShared
	}
	return limits, nil
}
