package fleet

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"softwired/internal/control/monitor/flood"
	"softwired/internal/store/etcd"
)

// mostParts is how many of its suspects a relay tells the others of. They are the worst.
const mostParts = 200

// FloodParts returns the sum of what the other relays have of each suspect.
func (a *Agent) FloodParts() (sum flood.Parts) {
	if a.mirror.Lost() > 0 {
		return nil
	}
	self := a.members.Self().Instance
	for instance, e := range a.floods.All() {
		if instance == self {
			continue
		}
		if sum == nil {
			sum = flood.Parts{}
		}
		for key, part := range e.Value {
			sum[key] = sum[key].Add(part)
		}
	}
	return sum
}

// shareFloods keeps this relay's parts in etcd, for as long as it has any.
func (a *Agent) shareFloods(ctx context.Context) {
	const refreshEvery = 2 * time.Second
	var wroteAt time.Time
	a.mirror.Changed.Each(ctx, func() {
		self := a.members.Self()
		written := a.floods.Get(self.Instance)
		parts := worstOf(a.relay.Monitor.FloodParts())
		// A write that fails is made again at the next round.
		switch {
		case a.mirror.Lost() > 0 || self.Lease == etcd.NoLease:
		case len(parts) == 0 && written.Revision != 0:
			_ = a.mirror.Write(ctx, nil, a.floods.Delete(self.Instance))
		case len(parts) > 0 && time.Since(wroteAt) > refreshEvery:
			wroteAt = time.Now()
			_ = a.mirror.Write(ctx, nil, a.floods.Put(self.Instance, parts, self.Lease))
		}
	})
}

func worstOf(all flood.Parts) flood.Parts {
	if len(all) <= mostParts {
		return all
	}
	keys := slices.SortedFunc(maps.Keys(all), func(a, b uint64) int { return cmp.Compare(all[b].Rates, all[a].Rates) })
	worst := flood.Parts{}
	for _, key := range keys[:mostParts] {
		worst[key] = all[key]
	}
	return worst
}
