package mgmt

import (
	"context"
	"net/http"
	"slices"
	"strings"
	"time"
	"unicode"

	"softwired/internal/api"
	"softwired/internal/config/model"
	"softwired/internal/control"
	"softwired/internal/control/workers/ports"
	"softwired/internal/sys/textfile"
	"softwired/internal/tools/diagnose"
	"softwired/internal/tools/lookup"
	"softwired/relay"
)

// LeftOutHeader says why a relay takes no part in a trace of the fleet. It comes once for each.
const LeftOutHeader = "Softwired-Left-Out"

// subscribers returns those of the relay, or if the request asks for that, of its fleet.
func (r *request) subscribers() control.Subscribers {
	if !r.flag("fleet") {
		return r.relay
	}
	if r.fleet == nil && r.err == nil {
		r.err = errNoFleet
	}
	return r.fleet
}

func top(r *request) (api.Top, error) {
	period := r.seconds("seconds", 2, 600)
	count := r.number("count", 10, 1, 1000)
	subscribers := r.subscribers()
	if r.err != nil {
		return api.Top{}, r.err
	}
	return subscribers.Top(r.ctx, period, count)
}

func portUsage(r *request) (api.PortUsage, error) {
	period := r.seconds("seconds", 10, 600)
	count := r.number("count", 10, 1, ports.MostListed)
	subscribers := r.subscribers()
	if r.err != nil {
		return api.PortUsage{}, r.err
	}
	return subscribers.PortUsage(r.ctx, period, count)
}

func trace(r *request) (*api.Event, error) {
	most := 10000
	if r.flag("fleet") {
		most = 1000 // since they pass through etcd
	}
	t := api.Trace{
		Count:  r.number("count", 10, 1, most),
		Prefix: r.prefix("address"), Port: r.number("port", 0, 1, 0xffff), Verdict: r.verdict(),
	}
	ctx, cancel := context.WithTimeout(r.ctx, r.seconds("seconds", 60, 3600))
	defer cancel()
	subscribers := r.subscribers()
	if r.err != nil {
		return nil, r.err
	}
	started := func(leftOut []string) {
		r.w.Header()[LeftOutHeader] = leftOut
		_ = r.w.line(nil) // if the client has gone, ctx ends
	}
	return nil, subscribers.Trace(ctx, t, started, func(e api.Event) error { return r.w.line(e) })
}

func (r *request) verdict() string {
	// These befall a frame after the relay has let go of it.
	late := []string{"fragment_timeout", "tx_full", "handoff_full"}
	known := slices.DeleteFunc(append([]string{"forwarded", "consumed", "held", "dropped"}, relay.DropReasons()...),
		func(name string) bool { return slices.Contains(late, name) })
	name := strings.ToLower(r.Get("verdict"))
	switch {
	case slices.Contains(late, name):
		r.fail("%s is counted after a frame's trace has ended; trace held or forwarded frames instead", name)
	case name != "" && !slices.Contains(known, name):
		r.fail("there is no verdict %.60q; use one of %s", name, strings.Join(known, ", "))
	}
	return name
}

// everywhere returns the subscribers of the fleet, or of a relay that has none.
func (r *request) everywhere() control.Subscribers {
	if r.fleet == nil {
		return r.relay
	}
	return r.fleet
}

func overview(r *request) (api.Overview, error) {
	var of control.Subscribers = r.relay
	if r.flag("fleet") {
		of = r.everywhere()
	}
	if r.err != nil {
		return api.Overview{}, r.err
	}
	return of.Overview(r.ctx), nil
}

func subscriber(r *request) (s api.Subscriber, err error) {
	seconds := r.number("seconds", 3, 0, 60)
	if r.err != nil {
		return s, r.err
	}
	var watch api.Watch
	err = r.relay.Present(func(now lookup.Present) (err error) {
		s, watch, err = diagnose.Identify(now, r.Get("query"))
		return err
	})
	if err != nil {
		return s, err
	}
	watch.Period = time.Duration(seconds) * time.Second
	seen, leftOut, err := r.everywhere().Watch(r.ctx, watch)
	s.Seconds = watch.Period.Seconds()
	s.Missing = leftOut
	diagnose.Conclude(&s, seen, time.Now())
	return s, err
}

func lookUp(r *request) (*[]api.Holder, error) {
	if r.Has("at") {
		one := []api.Question{{Query: r.Get("query"), At: r.Get("at"), IsWhole: true}}
		r.everywhere().AskPast(r.ctx, one)
		return &one[0].Holders, one[0].Err
	}
	return nil, r.relay.Present(func(now lookup.Present) error {
		return api.WriteArray(r.w, func(add func(api.Holder) error) error { return now.Each(r.Get("query"), add) })
	})
}

func lookUpSpan(r *request) ([]api.Tenure, error) {
	q := api.Span{Query: r.Get("query"), From: r.time("from"), Until: r.time("until")}
	if r.err != nil {
		return nil, r.err
	}
	now := r.relay.Clock.Read().Wall.Truncate(time.Millisecond)
	timeline, err := r.everywhere().Timeline(r.ctx, q)
	if err != nil {
		return nil, err
	}
	return lookup.Tenures(q, timeline, func(all []api.Question) { r.everywhere().AskPast(r.ctx, all) }, now)
}

// rate says who holds an address and port, and what it is held to.
func rate(r *request) (answer api.Rate, err error) {
	if r.isRemote { // on the socket, the FlowSpec announcer asks every second
		r.auditQuestion(r.Values)
		r.secureAudit()
	}
	p, port, err := lookup.Parse(r.Get("query"))
	if err != nil {
		return answer, api.Errorf(api.Invalid, "%v", err)
	}
	now := r.relay.Acquire()
	defer r.relay.Release(now)
	s, err := now.Table.Holder(p.Addr(), port)
	if err != nil {
		return answer, api.Errorf(api.NotFound, "%v", err)
	}
	answer = api.Rate{
		Subscriber: s.Outer, PSID: s.Ports.PSID, PSIDLength: s.Ports.Length,
		BitsPerSecond: now.Table.Domain(s.Domain).SubscriberRate,
	}
	if limit := r.relay.Overrides.Find(api.Limit, s.OuterAddress); limit != nil {
		answer.BitsPerSecond = limit.BitsPerSecond
	}
	return answer, nil
}

func listOverrides(action api.Action) func(*request) (*[]api.Override, error) {
	return func(r *request) (*[]api.Override, error) {
		return nil, api.WriteArray(r.w, func(add func(*api.Override) error) error {
			all := r.relay.Overrides.Active(action)
			for i := range all {
				if err := add(&all[i]); err != nil {
					return err
				}
			}
			return nil
		})
	}
}

// override takes the subscribers from the parameters, and from each line of the body.
func override(action api.Action) func(*request) (api.Overridden, error) {
	return func(r *request) (api.Overridden, error) {
		change := api.OverrideRequest{
			Action: action, Undo: r.http.Method == http.MethodDelete, Subscribers: r.Values["subscriber"],
			Period: r.seconds("seconds", 0, 10*year), Reason: r.reason(), Local: r.flag("local"), By: r.client(),
		}
		if action == api.Limit && !change.Undo {
			change.BitsPerSecond = r.rate()
		}
		if r.err != nil {
			return api.Overridden{}, r.err
		}
		err := textfile.List(r, func(_ int, subscriber string) error {
			change.Subscribers = append(change.Subscribers, subscriber)
			return nil
		})
		if err != nil {
			return api.Overridden{}, badBody(api.Invalid, err)
		}
		if r.fleet != nil {
			return r.fleet.Override(r.ctx, change)
		}
		return r.relay.Override(r.ctx, change)
	}
}

func (r *request) rate() uint64 {
	var rate model.BitRate
	if rate.UnmarshalText([]byte(r.Get("rate"))) != nil {
		r.fail("the rate %.40q cannot be read; write %s", r.Get("rate"), model.WantBitRate)
	}
	return uint64(rate)
}

func (r *request) reason() string {
	const longest = 256
	if text := r.Get("reason"); len(text) > longest || strings.ContainsFunc(text, unicode.IsControl) {
		r.fail("the reason must be one line of at most %d bytes; shorten it", longest)
	}
	return r.Get("reason")
}
