package nat

import (
	"errors"
	"net/netip"
	"time"

	"softwired/rules"
)

// A Request asks for a mapping that anybody can reach, or with a Peer, for a session.
type Request struct {
	Protocol uint8
	Inside   netip.AddrPort // to end mappings, port 0 stands for all of the host's, and Protocol 0 for all protocols
	Port     uint16         // that it would like outside; 0 for any
	Insists  bool           // on that port
	Peer     netip.AddrPort
	Lifetime time.Duration // 0 ends a mapping
	Owner    [12]byte      // only the same can change it later
}

// The reasons for refusing a Request.
var (
	ErrNotOwner = errors.New("another asked for that mapping")
	ErrQuota    = errors.New("the host has its share of mappings")
	ErrNoPort   = errors.New("no port is free")
	ErrNotThat  = errors.New("that port cannot be had")
)

// maxOpened is how many mappings one host may ask for, if that is no more than a quarter of the set.
const maxOpened = 128

func (t *NAT) close(m *mapping) {
	t.hosts[m.inside.ip].opened--
	m.open = 0
	t.release(m)
}

// Grant returns the outside address and port for a request.
func (t *NAT) Grant(r Request) (netip.AddrPort, error) {
	port, err := t.grant(r, endpointOf(r.Protocol, r.Inside))
	return netip.AddrPortFrom(rules.Addr{Lo: uint64(t.public)}.IP(), port), err
}

func (t *NAT) grant(r Request, inside endpoint) (uint16, error) {
	m := t.byInside[inside]
	switch {
	case r.Peer.IsValid():
		return t.grantSession(r, pair{inside, endpointOf(r.Protocol, r.Peer)})
	case m != nil && m.open != 0 && m.open != forever && m.owner != r.Owner,
		m != nil && m.open == forever && r.Lifetime == 0:
		return 0, ErrNotOwner
	case r.Lifetime == 0:
		t.closeAll(r, inside)
		return 0, nil
	case m != nil && r.Insists && m.outside.port != r.Port:
		return 0, ErrNotThat
	case m != nil && m.open == forever:
		return m.outside.port, nil
	}
	if m == nil || m.open == 0 {
		var err error
		if m, err = t.open(r, inside); err != nil {
			return 0, err
		}
	}
	m.open = t.now + r.Lifetime
	m.owner = r.Owner
	return m.outside.port, nil
}

// open returns a mapping that has its port to itself: the one that the host's port has, if possible.
func (t *NAT) open(r Request, inside endpoint) (*mapping, error) {
	opened := 0
	for _, u := range t.hosts {
		opened += u.opened
	}
	m := t.byInside[inside]
	switch own := t.hosts[inside.ip]; {
	case own != nil && own.opened >= min(maxOpened, len(t.ports)/4):
		return nil, ErrQuota
	case opened >= min(len(t.ports)/2, MaxSessions/8):
		return nil, ErrNoPort
	case m == nil || len(t.byOutside[m.outside]) > 1:
		port := r.Port
		if !t.mayHave(inside.proto, port) {
			port = t.freePort(inside)
			if r.Insists {
				return nil, ErrNotThat
			}
			if port == 0 {
				return nil, ErrNoPort
			}
		}
		m = t.addMapping(inside, port)
		t.byInside[inside] = m
	}
	t.hosts[inside.ip].opened++
	return m, nil
}

// mayHave reports whether a port is in the set and free. With a whole address, the well-known ones are the router's.
func (t *NAT) mayHave(proto, port uint16) bool {
	return t.inSet[port/64]>>(port%64)&1 != 0 && t.byOutside[t.outside(proto, port)] == nil &&
		(!t.whole || port >= wellKnown)
}

func (t *NAT) closeAll(r Request, inside endpoint) {
	for _, all := range t.byOutside {
		m := all[0]
		isOwn := m.open != 0 && m.open != forever && m.owner == r.Owner && m.inside.ip == inside.ip
		hasProto := inside.proto == 0 || m.inside.proto == inside.proto
		hasPort := inside.port == 0 || m.inside.port == inside.port
		if isOwn && hasProto && hasPort {
			t.close(m)
		}
	}
}

func (t *NAT) grantSession(r Request, flow pair) (uint16, error) {
	if t.byInside[flow.near] == nil && t.out[flow] == nil && r.Port != 0 {
		if !t.mayHave(flow.near.proto, r.Port) {
			return 0, ErrNotThat
		}
		t.addMapping(flow.near, r.Port)
	}
	s := t.leaving(flow)
	if s == nil {
		return 0, ErrNoPort
	}
	s.kept = max(s.kept, t.now+r.Lifetime)
	return s.mapping.outside.port, nil
}
