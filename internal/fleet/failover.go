package fleet

import (
	"cmp"
	"slices"

	"softwired/internal/api"
)

// failover works out how the others would fare without the busiest relay that serves. A worker's load grows more slowly
// than its traffic, since its bursts get longer, so the sum of loads errs on the safe side.
func failover(relays []api.Relay) *api.Failover {
	serving := slices.DeleteFunc(slices.Clone(relays), func(r api.Relay) bool { return !r.Healthy || r.Drained })
	if len(serving) == 0 {
		return nil
	}
	workers := func(r *api.Relay) float64 { return float64(max(r.Workers, 1)) }
	slices.SortStableFunc(serving, func(a, b api.Relay) int {
		return cmp.Compare(b.Load*workers(&b), a.Load*workers(&a))
	})
	busiest := &serving[0]
	others := serving[1:]
	f := &api.Failover{Busiest: busiest.Name, Others: len(others)}
	for _, r := range others {
		f.Load = max(f.Load, r.Load+busiest.Load*workers(busiest)/workers(&r)/float64(len(others)))
		f.LinkLoad = max(f.LinkLoad, r.LinkLoad+busiest.LinkLoad/float64(len(others)))
	}
	f.Carried = len(others) > 0 && f.Load < 1 && f.LinkLoad < 1
	return f
}
