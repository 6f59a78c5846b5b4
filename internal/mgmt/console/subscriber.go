package console

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"softwired/internal/api"
	"softwired/internal/tools/lookup"
)

type subscriberPage struct {
	*api.Subscriber
	Home string
	Map  portMap
}

func (c *Console) subscriber(w http.ResponseWriter, r *http.Request) {
	query := r.URL.Query().Get("q")
	if strings.TrimSpace(query) == "" {
		http.Redirect(w, r, "/", http.StatusSeeOther)
		return
	}
	seconds := r.URL.Query().Get("seconds")
	period, _ := strconv.Atoi(seconds) // the relay refuses what is no number
	ctx, cancel := c.asking(r, time.Duration(max(period, 3))*time.Second)
	defer cancel()
	var s api.Subscriber
	err := c.get(ctx, "/v1/subscriber", url.Values{"query": {query}, "seconds": {seconds}}, &s)
	if api.KindOf(err) == api.Conflict {
		c.offerChoice(ctx, w, r, lookup.Unpaste(query))
		return
	}
	if err != nil {
		c.fail(w, r, err)
		return
	}
	home, _ := s.Access()
	c.show(w, r, http.StatusOK, "subscriber", home.String(), subscriberPage{&s, home.String(), newPortMap(&s)})
}

// offerChoice lists the first of the subscribers that a query names.
func (c *Console) offerChoice(ctx context.Context, w http.ResponseWriter, r *http.Request, query string) {
	const most = 100
	body, err := c.relay.Open(ctx, http.MethodGet, "/v1/lookup", url.Values{"query": {query}}, nil)
	if err != nil {
		c.fail(w, r, err)
		return
	}
	defer body.Close()
	var choice struct {
		Holders []*api.Holder
		HasMore bool
	}
	err = api.EachOf(body, func(h *api.Holder) error {
		choice.HasMore = len(choice.Holders) == most
		if choice.HasMore {
			return errors.New("that is enough")
		}
		choice.Holders = append(choice.Holders, h)
		return nil
	})
	if err != nil && !choice.HasMore {
		c.fail(w, r, err)
		return
	}
	c.show(w, r, http.StatusOK, "choice", "That is several subscribers", choice)
}

// A portMap draws an address's ports from left to right, one unit to a port, and wide enough to be seen.
type portMap struct {
	Own, Used []portRun
}

type portRun struct{ X, Width int }

func newPortMap(s *api.Subscriber) (m portMap) {
	const narrowest = 160
	add := func(runs []portRun, first, last int) []portRun {
		width := max(last-first+1, narrowest)
		if n := len(runs); n > 0 && first <= runs[n-1].X+runs[n-1].Width {
			runs[n-1].Width = max(runs[n-1].Width, last+1-runs[n-1].X)
			return runs
		}
		return append(runs, portRun{min(first, 1<<16-width), width})
	}
	for _, r := range slices.Concat(s.AlsoPorts, s.Ports) {
		m.Own = add(m.Own, r[0], r[1])
	}
	for _, port := range s.PortsInUse {
		m.Used = add(m.Used, port, port)
	}
	return m
}
