//go:build linux

// Package conform checks, in a few seconds, that a border relay does with single packets what the RFCs ask.
package conform

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"softwired/bench/internal/datagram"
	"softwired/bench/internal/load"
	"softwired/internal/config"
	"softwired/internal/tools/traffic"
	"softwired/pktio"
	"softwired/rules"
)

// Cables lead to both sides of the relay.
type Cables interface {
	Send(side pktio.Port, packets ...[]byte)
	Arrivals() <-chan load.Arrival
}

// A Verdict is the outcome of a check.
type Verdict string

// The verdicts.
const (
	Pass      Verdict = "pass"
	Fail      Verdict = "fail"
	NotTested Verdict = "not tested"
)

// A Result is one check of one domain.
type Result struct {
	Domain  string  `json:"domain"`
	Topic   string  `json:"topic"`
	Check   string  `json:"check"`
	Source  string  `json:"source"`
	Verdict Verdict `json:"verdict"`
	Detail  string  `json:"detail,omitempty"`
}

// untestable is why a check could show nothing.
type untestable string

func (u untestable) Error() string { return string(u) }

// Run checks each domain of the relay's config. wait is how long a packet may take.
func Run(ctx context.Context, cables Cables, c *config.Config, wait time.Duration) (results []Result) {
	flows, _ := traffic.Flows(c.Table, 4096, rand.New(rand.NewPCG(1, 1)))
	for _, domain := range c.Table.Domains() {
		s := &session{Cables: cables, config: c, domain: &domain, wait: wait}
		if !s.pickSubscribers(flows) {
			results = append(results, Result{
				Domain: domain.Name, Topic: "all", Check: "Every check", Verdict: NotTested,
				Detail: "the tester found no subscriber of this domain that may send",
			})
			continue
		}
		for _, check := range checks {
			if source := check.sources[s.family()]; source != "" && ctx.Err() == nil {
				results = append(results, s.run(check, source))
			}
		}
	}
	return results
}

// A session is the checks of one domain.
type session struct {
	Cables
	config *config.Config
	domain *rules.Domain
	wait   time.Duration

	flow  traffic.Flow
	ports rules.PortSet // of the flow's subscriber
	other *traffic.Flow // of a subscriber with another address, if there is one

	mark []byte // that the packets of the check in hand carry
}

func (s *session) pickSubscribers(flows []traffic.Flow) (found bool) {
	for _, f := range flows {
		holder, err := s.config.Table.Holder(f.Subscriber.Addr(), int(f.Subscriber.Port()))
		switch {
		case err != nil || holder.Domain != s.domain.Name:
		case !found || !s.isShared() && holder.Ports != rules.PortSet{}:
			s.flow = f
			s.ports = holder.Ports
			s.other = nil
			found = true
		case f.CE != s.flow.CE && f.Subscriber.Addr() != s.flow.Subscriber.Addr():
			s.other = &f
		}
	}
	return found
}

func (s *session) isShared() bool { return s.ports.Count() < 1<<16 }

// family returns the standard that the domain is held to. An early design is held to the one that grew from it.
func (s *session) family() family {
	switch {
	case s.domain.Mode == rules.SIIT:
		return siit
	case s.flow.Translates:
		return mapT
	case s.domain.Mode.HasBindings():
		return lw4o6
	case s.flow.Subscriber.Addr().Is6():
		return sixRD
	}
	return mapE
}

func (s *session) run(c check, source string) Result {
	r := Result{Domain: s.domain.Name, Topic: c.topic, Check: c.name, Source: source, Verdict: Pass}
	err := c.run(s)
	if err != nil {
		r.Verdict = Fail
		r.Detail = err.Error()
	}
	if errors.As(err, new(untestable)) {
		r.Verdict = NotTested
	}
	return r
}

// payload returns so many bytes that no other packet has.
func (s *session) payload(n int) []byte {
	s.mark = fmt.Appendf(nil, "%016x", rand.Uint64())
	return append(slices.Clone(s.mark), make([]byte, n-len(s.mark))...)
}

// A delivery is a datagram that the relay sent to one side.
type delivery struct {
	datagram.Datagram
	side pktio.Port
}

// await returns the first datagram that matches, of those that come within so long.
func (s *session) await(within time.Duration, matches func(*delivery) bool) (*delivery, error) {
	packets := map[pktio.Port][][]byte{}
	var fault error
	for timeout := time.After(within); ; {
		select {
		case <-timeout:
			return nil, cmp.Or(fault, errNothing)
		case a := <-s.Arrivals():
			packets[a.Side] = append(packets[a.Side], a.Packet)
			var whole []datagram.Datagram
			whole, fault = datagram.Gather(packets[a.Side])
			for _, d := range whole {
				if found := (&delivery{d, a.Side}); matches(found) {
					return found, nil
				}
			}
		}
	}
}

var errNothing = errors.New("nothing came out")

func (s *session) isMarked(d *delivery) bool { return bytes.Contains(d.Payload, s.mark) }

// passes sends packets to one side, and wants the datagram in others to come out of the opposite one.
func (s *session) passes(side pktio.Port, in, out [][]byte) (*delivery, error) {
	s.Send(side, in...)
	got, err := s.await(s.wait, s.isMarked)
	if err != nil {
		return nil, err
	}
	if got.side == side {
		return nil, fmt.Errorf("%s came back on the %s side", got, side)
	}
	want := datagram.Of(out...)
	return got, got.Compare(&want, 0)
}

func (s *session) relays(side pktio.Port, exchanges ...traffic.Exchange) error {
	var in, out [][]byte
	for _, x := range exchanges {
		in = append(in, x.In)
		out = append(out, x.Out)
	}
	_, err := s.passes(side, in, out)
	return err
}

// drops wants a marked packet to go nowhere. A good one follows it, since a relay that drops all proves nothing.
func (s *session) drops(side pktio.Port, packet []byte) error {
	bad := s.mark
	good := exchangeOf(&s.flow, side, s.payload(small))
	s.Send(side, packet, good.In)
	isForwarded := func(d *delivery) bool { return bytes.Contains(d.Payload, bad) && !isICMP(d) }
	got, _ := s.await(s.wait, func(d *delivery) bool { return isForwarded(d) || s.isMarked(d) })
	if got == nil {
		return untestable("a good packet that followed it did not come out either")
	}
	if !isForwarded(got) {
		got, _ = s.await(s.wait/10, isForwarded) // it may have taken a slower way
	}
	if got != nil {
		return fmt.Errorf("it came out of the %s side, as %s", got.side, got)
	}
	return nil
}

func exchangeOf(f *traffic.Flow, side pktio.Port, payload []byte) traffic.Exchange {
	if side == pktio.Internet {
		return f.DownWith(payload)
	}
	return f.UpWith(payload)
}
