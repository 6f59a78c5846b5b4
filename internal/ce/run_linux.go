package ce

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"reflect"
	"slices"
	"sync"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"github.com/vishvananda/netlink"
	"go.uber.org/zap"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/internal/mgmt"
	"softwired/internal/tools/lookup"
	"softwired/relay"
	"softwired/rules"
)

// A ce holds at most one softwire up at a time.
type ce struct {
	config *config.Config
	log    *zap.Logger
	host   *host
	pump   *pump
	mapper *portMapper

	mu       sync.Mutex
	softwire *Softwire
	takeDown func()
	waiting  string // for what, while there is no softwire
}

// Run is the CE, until ctx ends. It leaves the host as it found it.
func Run(ctx context.Context, c *config.Config, log *zap.Logger) (err error) {
	if c.CE == nil {
		return fmt.Errorf(`%s: there is no [ce]; add one with the delegated prefix, `+
			`as in prefix = "2001:db8:12:3400::/56"`, c.Path)
	}
	e := &ce{config: c, log: log, waiting: awaited(c.CE)}
	if err := e.run(ctx); err != nil {
		return fmt.Errorf("%s: %w", c.Path, err)
	}
	return nil
}

func awaited(c *config.CE) string {
	if c.DHCPv4 != "" {
		return "the parameters of 6rd from DHCPv4"
	}
	return "a prefix from DHCPv6"
}

// lacking says what a CE waits for that has a prefix, but could make no softwire of it.
func lacking(d *delegation) string {
	if unresolved, ok := errors.AsType[*net.DNSError](d.err); ok {
		return fmt.Sprintf("DNS to resolve the AFTR's name, %s (%s)", unresolved.Name, unresolved.Err)
	}
	return fmt.Sprintf("options that it can use with %s (%v)", d.prefix, d.err)
}

func (e *ce) run(ctx context.Context) (err error) {
	c := e.config
	var fixed *Softwire
	if wan := cmp.Or(c.CE.DHCPv6, c.CE.DHCPv4); wan == "" {
		if fixed, err = Derive(c.CE, c.Table, c.CE.Prefix); err != nil {
			return err
		}
	} else if _, err := net.InterfaceByName(wan); err != nil {
		return fmt.Errorf("[ce]: it is to ask by DHCP on %q, and there is no such interface; ip link lists them", wan)
	}
	if e.host, err = openHost(c, e.log); err != nil {
		return err
	}
	defer e.host.close()
	e.pump = newPump(e.host.device)
	if e.mapper, err = openPortMapper(c.CE, e.pump); err != nil {
		return err
	}
	defer e.mapper.close()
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

// follow serves whatever DHCP brings. Options that cannot be read change nothing.
func (e *ce) follow(ctx context.Context) {
	var current delegation
	stop := func() {}
	defer func() { stop() }()
	protocol := "DHCPv6"
	if e.config.CE.DHCPv4 != "" {
		protocol = "DHCPv4"
	}
	ask := func(ctx context.Context, old *lease[delegation], rebinding bool) (*lease[delegation], error) {
		if protocol == "DHCPv4" {
			return ask6RD(ctx, e.config, old)
		}
		return askDHCPv6(ctx, e.config, old, rebinding)
	}
	hold(ctx, ask, func(next *delegation) {
		waiting := awaited(e.config.CE)
		if next != nil && next.err != nil {
			waiting = lacking(next)
			e.log.Warn("ignoring "+protocol+" options", zap.Stringer("prefix", next.prefix), zap.Error(next.err))
			if next.prefix == current.prefix {
				return
			}
			next = nil // the old prefix has gone all the same
		}
		if next != nil && alike(next.softwire, current.softwire) {
			return
		}
		stop()
		current = (delegation{})
		stop = func() {}
		if next == nil {
			_ = e.use(nil, waiting) // only setting up can fail
			return
		}
		granted := *next
		current = granted
		stop = inBackground(ctx, func(ctx context.Context) { e.keepServing(ctx, granted) })
	}, func(err error) { e.log.Warn(protocol+" failed", zap.Error(err)) })
}

func (e *ce) keepServing(ctx context.Context, d delegation) {
	if wan, err := netlink.LinkByName(e.config.CE.DHCPv6); err == nil && d.isAddress && owner(d.prefix.Addr()) == nil {
		undo, _ := addAddress(wan, d.prefix.Addr()) // if it cannot be given, the softwire says so
		defer undo()
	}
	for err := e.serve(ctx, d.softwire); err != nil && ctx.Err() == nil; err = e.serve(ctx, d.softwire) {
		e.log.Error("cannot set the softwire up", zap.Error(err))
		time.Sleep(time.Second)
	}
}

func alike(a, b *Softwire) bool {
	if a == nil || b == nil {
		return false
	}
	sameShare := a.Prefix == b.Prefix && reflect.DeepEqual(a.Subscribers, b.Subscribers)
	return sameShare && slices.Equal(a.Unmeshed, b.Unmeshed) && reflect.DeepEqual(a.Table.Domains(), b.Table.Domains())
}

// serve keeps a softwire up until ctx ends.
func (e *ce) serve(ctx context.Context, s *Softwire) error {
	defer func() { _ = e.use(nil, awaited(e.config.CE)) }()
	if len(s.Subscribers) == 0 {
		return e.initiate(ctx, s)
	}
	if err := e.use(s, ""); err != nil {
		return err
	}
	<-ctx.Done()
	return nil
}

// initiate is serve for a prefix that has no binding yet.
func (e *ce) initiate(ctx context.Context, unbound *Softwire) error {
	domain := *leasingDomain(unbound.Table)
	prefix := unbound.Prefix
	waiting := "an address from DHCPv4 over IPv6"
	i := &initiator{e.config.CE, domain, prefix.Addr()}
	if !prefix.IsSingleIP() && prefix == prefix.Masked() {
		i.own = i.own.Next()
	}
	if !i.own.Is6() {
		return fmt.Errorf("[ce]: prefix %s is not IPv6; mode %s needs this host's IPv6 address or prefix",
			prefix, domain.Mode)
	}
	if owner(i.own) == nil {
		undo, err := addAddress(e.host.link, i.own)
		if err != nil {
			return err
		}
		defer undo()
	}
	var held grant
	var fallback *Softwire // DS-Lite, while there is no lease
	if cgn := cmp.Or(e.config.CE.CGN, unbound.AFTR); cgn.Is6() {
		fallback = &Softwire{
			Prefix:      prefix,
			Table:       unbound.Table,
			Subscribers: []rules.Subscriber{privateOnly(&domain, i.own)},
			CGN:         cgn,
		}
		waiting += fmt.Sprintf("; meanwhile it uses the NAT at %s", cgn)
	}
	if err := e.use(fallback, waiting); err != nil {
		return err
	}
	hold(ctx, i.ask, func(next *grant) {
		if next == nil {
			next = &grant{softwire: fallback}
		}
		held = *next
		if !alike(held.softwire, e.current()) {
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
		e.mapper.renew(netip.Addr{})
		e.log.Info("softwire down")
	}
	e.softwire, e.waiting = nil, waiting
	if s == nil {
		return nil
	}
	if e.takeDown, err = e.host.setUp(s, e.pump); err == nil {
		e.softwire = s
		if s.ipv4() != nil && !s.CGN.IsValid() {
			e.mapper.renew(s.ipv4().Inner.Addr())
		}
		e.log.Info("softwire up", zap.Stringer("softwire", s))
	}
	return err
}

func (e *ce) status() api.CEStatus {
	e.mu.Lock()
	defer e.mu.Unlock()
	status := api.CEStatus{
		Role: "ce", Interface: e.config.CE.Interface, Waiting: e.waiting, Dropped: map[string]uint64{},
	}
	c, nat := e.pump.counters()
	status.PortsInUse = nat.Ports
	status.Sessions = nat.Sessions
	status.SharedFlows = nat.Shared
	status.RefusedFlows = nat.Refused
	status.Received = c.Received
	status.Forwarded = c.Forwarded
	status.Consumed = c.Consumed
	status.Held = c.Held
	for i, n := range c.Dropped {
		status.Dropped[relay.DropReasons()[i]] = n
	}
	if s := e.softwire; s != nil && !s.CGN.IsValid() {
		sub := cmp.Or(s.ipv4(), &s.Subscribers[0])
		status.Holder = new(lookup.NewAnswer(s.Prefix.String(), sub, rules.NoPort))
	}
	return status
}
