package ce

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"reflect"
	"sync"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"go.uber.org/zap"

	"softwired/internal/config"
	"softwired/internal/lookup"
	"softwired/internal/mgmt"
	"softwired/relay"
	"softwired/rules"
)

// A ce holds at most one softwire up at a time.
type ce struct {
	config *config.Config
	log    *zap.Logger
	host   *host
	pump   *pump

	mu       sync.Mutex
	softwire *Softwire
	takeDown func()
	waiting  string // for what, while there is no softwire
}

// Run is the CE, until ctx ends. It leaves the host as it found it.
func Run(ctx context.Context, c *config.Config, log *zap.Logger) (err error) {
	if c.CE == nil {
		return fmt.Errorf(`%s: there is no [ce]; add one with the delegated prefix, as in prefix = "2001:db8:12:3400::/56"`, c.Path)
	}
	e := &ce{config: c, log: log, waiting: "a prefix from DHCPv6"}
	if err := e.run(ctx); err != nil {
		return fmt.Errorf("%s: %w", c.Path, err)
	}
	return nil
}

func (e *ce) run(ctx context.Context) (err error) {
	c := e.config
	var fixed *Softwire
	if c.CE.DHCPv6 == "" {
		if fixed, err = Derive(c.CE, c.Table, c.CE.Prefix); err != nil {
			return err
		}
	} else if _, err := net.InterfaceByName(c.CE.DHCPv6); err != nil {
		return fmt.Errorf("[ce]: dhcpv6 names %q, and there is no such interface; ip link lists them", c.CE.DHCPv6)
	}
	if e.host, err = openHost(c); err != nil {
		return err
	}
	defer e.host.close()
	e.pump = newPump(e.host.device)
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	go func() { fail(e.pump.run()) }()

	listener, err := mgmt.Listen(c.Socket)
	switch {
	case err == nil:
		server := mgmt.NewCEServer(e.status)
		defer server.Close()
		go func() { _ = server.Serve(mgmt.Limit(listener)) }()
	case c.Socket != config.DefaultCESocket:
		return fmt.Errorf("[management]: %w", err)
	default:
		e.log.Warn("going on without status", zap.Error(err))
	}

	_, _ = systemd.SdNotify(false, systemd.SdNotifyReady)
	if fixed != nil {
		err = e.serve(ctx, fixed)
	} else {
		e.follow(ctx)
	}
	if cause := context.Cause(ctx); err == nil && errors.Is(cause, errDevice) {
		return cause
	}
	return err
}

// follow serves whatever DHCPv6 brings. Options that cannot be read change nothing.
func (e *ce) follow(ctx context.Context) {
	var current delegation
	stop := func() {}
	defer func() { stop() }()
	ask := func(ctx context.Context, old *lease[delegation], rebinding bool) (*lease[delegation], error) {
		return askDHCPv6(ctx, e.config, old, rebinding)
	}
	hold(ctx, ask, func(next *delegation) {
		if next != nil && next.err != nil {
			e.log.Warn("ignoring DHCPv6 options", zap.Stringer("prefix", next.prefix), zap.Error(next.err))
			if next.prefix == current.prefix {
				return
			}
			next = nil // the old prefix has gone all the same
		}
		if next != nil && alike(next.softwire, current.softwire) {
			return
		}
		stop()
		if current, stop = (delegation{}), func() {}; next == nil {
			return
		}
		serving, cancel := context.WithCancel(ctx)
		var running sync.WaitGroup
		running.Go(func() {
			for err := e.serve(serving, next.softwire); err != nil && serving.Err() == nil; err = e.serve(serving, next.softwire) {
				e.log.Error("cannot set the softwire up", zap.Error(err))
				time.Sleep(time.Second)
			}
		})
		current, stop = *next, func() {
			cancel()
			running.Wait()
		}
	}, func(err error) { e.log.Warn("DHCPv6 failed", zap.Error(err)) })
}

func alike(a, b *Softwire) bool {
	return a != nil && b != nil && a.Prefix == b.Prefix && reflect.DeepEqual(a.Subscribers, b.Subscribers) && reflect.DeepEqual(a.Table.Domains(), b.Table.Domains())
}

// serve keeps a softwire up until ctx ends.
func (e *ce) serve(ctx context.Context, s *Softwire) error {
	defer func() { _ = e.use(nil, "a prefix from DHCPv6") }()
	if len(s.Subscribers) == 0 {
		return e.initiate(ctx, *leasingDomain(s.Table), s.Prefix)
	}
	if err := e.use(s, ""); err != nil {
		return err
	}
	<-ctx.Done()
	return nil
}

// initiate is serve for a prefix that has no binding yet.
func (e *ce) initiate(ctx context.Context, domain rules.Domain, prefix netip.Prefix) error {
	const waiting = "an address from DHCPv4 over IPv6"
	i := &initiator{e.config.CE, domain, prefix.Addr()}
	if !prefix.IsSingleIP() && prefix == prefix.Masked() {
		i.own = i.own.Next()
	}
	if !i.own.Is6() {
		return fmt.Errorf("[ce]: prefix %s is not IPv6; mode %s needs this host's IPv6 address or prefix", prefix, domain.Mode)
	}
	if owner(i.own) == nil {
		undo, err := e.host.addAddress(i.own)
		if err != nil {
			return err
		}
		defer undo()
	}
	var held grant
	_ = e.use(nil, waiting)
	hold(ctx, i.ask, func(next *grant) {
		if next == nil {
			next = &grant{}
		}
		if held = *next; !alike(held.softwire, e.current()) {
			if err := e.use(held.softwire, waiting); err != nil {
				e.log.Error("cannot set the softwire up", zap.Error(err))
			}
		}
	}, func(err error) { e.log.Warn("DHCPv4 over IPv6 failed", zap.Error(err)) })
	if held.ack != nil {
		i.release(held.ack)
	}
	return nil
}

func (e *ce) current() *Softwire {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.softwire
}

// use takes the softwire down, and puts s up unless that is nil.
func (e *ce) use(s *Softwire, waiting string) (err error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.softwire != nil {
		e.takeDown()
		e.log.Info("softwire down")
	}
	if e.softwire, e.waiting = nil, waiting; s == nil {
		return nil
	}
	if e.takeDown, err = e.host.setUp(s, e.pump); err == nil {
		e.softwire = s
		e.log.Info("softwire up", zap.Stringer("softwire", s))
	}
	return err
}

func (e *ce) status() mgmt.CEStatus {
	e.mu.Lock()
	defer e.mu.Unlock()
	status := mgmt.CEStatus{Role: "ce", Interface: e.config.CE.Interface, Waiting: e.waiting, Dropped: map[string]uint64{}}
	c := e.pump.counters()
	status.Received, status.Forwarded, status.Consumed, status.Held = c.Received, c.Forwarded, c.Consumed, c.Held
	for i, n := range c.Dropped {
		status.Dropped[relay.DropReasons()[i]] = n
	}
	if s := e.softwire; s != nil {
		sub := cmp.Or(s.ipv4(), &s.Subscribers[0])
		status.Answer = new(lookup.NewAnswer(s.Prefix.String(), sub, rules.NoPort))
		status.PortsInUse = portsInUse(sub.InnerAddress)
	}
	return status
}
