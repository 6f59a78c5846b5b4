package relay

import (
	"time"

	"softwired/pktio"
	"softwired/relay/internal/header"
	"softwired/relay/internal/limit"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// A Parcel is a packet that passes between a port and the control plane.
type Parcel struct {
	Port      pktio.Port
	Neighbor  [6]byte // the MAC that it came from, or goes to
	EtherType uint16
	Packet    []byte
	Domain    string // of a DHCP request; empty if the packet is the host's
}

// Each worker's allowance of packets for the host: in all, and from one sender. Each port's gateway
// has one sender's allowance to itself, so that a flood does not take BGP and BFD down.
var (
	hostRate     = limit.Rate{Interval: 500 * time.Microsecond, Burst: 200}
	hostRateEach = limit.Rate{Interval: time.Millisecond, Burst: 200}
)

// Divert has the engine call take with each packet for the control plane. take must copy what it
// keeps, must not block, and reports whether it had room.
func (e *Engine) Divert(take func(Parcel) bool) { e.divert = take }

// Inject adds to b a packet that the control plane sends.
func (e *Engine) Inject(b *pktio.Burst, p Parcel) {
	e.burst, e.job = b, job{index: len(b.Frames)}
	e.emit(p.Port, header.ReadMAC(p.Neighbor[:]), p.EtherType, p.Packet)
}

func (e *Engine) toHost(from rules.Addr, etherType uint16, packet []byte) verdict.Verdict {
	var allowed bool
	if link := &e.setup.links[e.job.port]; from == link.gateway[family(!from.Is4())] {
		allowed = e.budgets.hostFromGateway[e.job.port].Allow(hostRateEach, e.now)
	} else {
		allowed = e.budgets.host.Allow(hostRate, hostRateEach, hash(from), e.now)
	}
	if !allowed {
		return verdict.RateLimited
	}
	return e.deliver(Parcel{EtherType: etherType, Packet: packet})
}

// deliver addresses p as the frame in hand was, and hands it over. In a replay nobody takes it.
func (e *Engine) deliver(p Parcel) verdict.Verdict {
	p.Port = e.job.port
	e.job.sender.Put(p.Neighbor[:])
	if e.divert != nil && !e.divert(p) {
		return verdict.RateLimited
	}
	return verdict.Consumed
}
