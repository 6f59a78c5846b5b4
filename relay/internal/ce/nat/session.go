package nat

import (
	"time"

	"softwired/relay/internal/header"
)

// How long a session may be silent.
const (
	udpLife         = 5 * time.Minute  // RFC 4787, REQ-5c
	dnsLife         = 30 * time.Second // REQ-5a: lookups would otherwise use up a small set
	echoLife        = time.Minute      // RFC 5508, REQ-2
	establishedLife = 124 * time.Minute
	transitoryLife  = 4 * time.Minute // both of RFC 5382, REQ-5
	closedLife      = time.Minute
	dnsPort         = 53
)

const tcpFIN, tcpRST, tcpACK = 0x01, 0x04, 0x10

// A session is what a mapping has with one far end.
type session struct {
	mapping *mapping
	far     endpoint
	ends    time.Duration
	kept    time.Duration // until when a host has asked for it
	seen    [2]uint8      // the TCP flags that have gone out, and come in
}

const outward, inward = 0, 1

func (s *session) permit() permit { return permit{s.mapping.outside, s.mapping.inside, s.far.ip} }

// begin returns nil if there is no room.
func (t *NAT) begin(m *mapping, far endpoint) *session {
	s := &session{mapping: m, far: far}
	own := t.usageOf(m.inside.ip)
	if len(t.out) >= MaxSessions || own.sessions >= MaxSessions/2 {
		t.release(m)
		return nil
	}
	t.out[pair{m.inside, far}], t.in[pair{m.outside, far}] = s, s
	t.permits[s.permit()]++
	m.sessions++
	own.sessions++
	return s
}

func (t *NAT) end(s *session) {
	m := s.mapping
	delete(t.out, pair{m.inside, s.far})
	delete(t.in, pair{m.outside, s.far})
	t.permits[s.permit()]--
	if t.permits[s.permit()] == 0 {
		delete(t.permits, s.permit())
	}
	t.hosts[m.inside.ip].sessions--
	m.sessions--
	t.release(m)
}

// leaving returns the session of a flow from the inside, or starts one. It returns nil if it cannot.
func (t *NAT) leaving(flow pair) (s *session) {
	s = t.out[flow]
	if s != nil {
		return s
	}
	if m := t.mappingFor(flow); m != nil {
		s = t.begin(m, flow.far)
	}
	if s == nil {
		t.refused++
	}
	return s
}

// arriving returns the mapping that a flow from the outside may reach, or nil, and its session if it has one.
func (t *NAT) arriving(flow pair) (*mapping, *session) {
	if s := t.in[flow]; s != nil {
		return s.mapping, s
	}
	all := t.byOutside[flow.near]
	for _, m := range all {
		if t.permits[permit{m.outside, m.inside, flow.far.ip}] > 0 {
			return m, nil
		}
	}
	if len(all) > 0 && hasPorts(uint8(flow.near.proto)) &&
		(all[0].open != 0 || t.EndpointIndependent || flow.far.ip == t.public) {
		return all[0], nil
	}
	return nil, nil
}

// refresh takes note of a packet. TCP is followed by its flags alone, and so any order that a host accepts passes.
func (s *session) refresh(p *header.Packet, direction int, now time.Duration) {
	life := udpLife
	switch {
	case p.Proto == header.ProtoTCP:
		flags := p.Payload()[header.TCPFlagsOffset]
		if flags&header.TCPFlagSYN != 0 && (s.seen[outward]|s.seen[inward])&(tcpFIN|tcpRST) != 0 {
			s.seen = [2]uint8{} // the ports are used again
		}
		s.seen[direction] = s.seen[direction]&^tcpRST | flags
		switch both := s.seen[outward] & s.seen[inward]; {
		case both&tcpFIN != 0:
			life = closedLife
		case both&tcpACK != 0 && flags&tcpRST == 0: // a forged reset is undone by the next packet (RFC 7857, 2.2)
			life = establishedLife
		default:
			life = transitoryLife
		}
	case p.Proto == header.ProtoICMP:
		life = echoLife
	case s.far.port == dnsPort:
		life = dnsLife
	}
	s.ends = now + life
}
