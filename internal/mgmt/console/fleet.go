package console

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"sync"
	"time"

	"softwired/internal/api"
)

// refreshSeconds is how often the fleet's page asks again.
const refreshSeconds = 10

// A fleetCache lets all who look at the fleet share one round of questions, since those go through etcd.
type fleetCache struct {
	mu   sync.Mutex
	last *fleetPage
}

type fleetPage struct {
	At      time.Time
	Refresh int
	Problem string // why there is nothing to show

	api.Overview
	Fleet          api.Fleet
	Top            api.Top
	History        api.History
	Floods         []api.Flood
	Traffic, Drops plot
	Gaps           []string // the parts that could not be had, and why
}

func (c *Console) fleetPage(w http.ResponseWriter, r *http.Request) {
	c.fleet.mu.Lock()
	p := c.fleet.last
	if p == nil || p.Problem != "" || time.Since(p.At) > (refreshSeconds-1)*time.Second {
		ctx, cancel := context.WithTimeout(context.Background(), refreshSeconds*time.Second)
		p = c.readFleet(ctx)
		cancel()
		c.fleet.last = p
	}
	c.fleet.mu.Unlock()
	status := http.StatusOK
	if p.Problem != "" {
		status = http.StatusBadGateway
	}
	c.show(w, r, status, "fleet", "The fleet", p)
}

func (c *Console) readFleet(ctx context.Context) *fleetPage {
	const shownChanges = 5
	p := &fleetPage{At: time.Now(), Refresh: refreshSeconds}
	var errOverview, errFleet, errTop, errHistory error
	var asking sync.WaitGroup
	asking.Go(func() { errOverview = c.get(ctx, "/v1/overview", url.Values{"fleet": {"true"}}, &p.Overview) })
	asking.Go(func() { errHistory = c.get(ctx, "/v1/fleet/history", nil, &p.History) })
	asking.Go(func() {
		errFleet = c.get(ctx, "/v1/fleet", nil, &p.Fleet)
		query := url.Values{"seconds": {"1"}, "count": {"5"}, "fleet": {strconv.FormatBool(errFleet == nil)}}
		errTop = c.get(ctx, "/v1/top", query, &p.Top)
	})
	asking.Wait()
	if errOverview != nil {
		p.Problem = errOverview.Error()
		return p
	}
	if api.KindOf(errFleet) == api.Invalid { // it is a lone relay
		errFleet = nil
	}
	for _, err := range []error{errFleet, errTop, errHistory} {
		if err != nil && !slices.Contains(p.Gaps, err.Error()) {
			p.Gaps = append(p.Gaps, err.Error())
		}
	}
	p.History = p.History[:min(len(p.History), shownChanges)]
	p.Floods = floodsOf(p.Relays)
	p.Traffic, p.Drops = plotsOf(p.Relays)
	return p
}

// floodsOf lists each flood once, since every relay that has a part in one has the sum.
func floodsOf(relays []api.RelayOverview) (all []api.Flood) {
	for i := range relays {
		for _, f := range relays[i].Floods {
			isSame := func(known api.Flood) bool {
				return known.Subscriber == f.Subscriber && known.Direction == f.Direction
			}
			if !slices.ContainsFunc(all, isSame) {
				all = append(all, f)
			}
		}
	}
	slices.SortFunc(all, func(a, b api.Flood) int {
		return cmp.Compare(b.Dropped.BitsPerSecond, a.Dropped.BitsPerSecond)
	})
	return all
}
