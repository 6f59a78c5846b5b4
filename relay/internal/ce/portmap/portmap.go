// Package portmap maps one run of ports onto a subscriber's port set, one to one and with no state.
// A kernel's NAT takes only one run, and with this it can use them all.
package portmap

import (
	"encoding/binary"

	"softwired/relay/internal/header"
	"softwired/rules"
)

var be = binary.BigEndian

// A Map has the run end at port 65535. Port 0 stands for none, and so is never used.
type Map struct {
	Ports     []uint16 // the set
	out, back [1 << 16]uint16
}

// New returns the map of a set.
func New(set rules.PortSet) *Map {
	m := &Map{}
	for _, r := range set.Ranges() {
		for port := max(r[0], 1); port <= r[1]; port++ {
			m.Ports = append(m.Ports, uint16(port))
		}
	}
	for i, port := range m.Ports {
		inside := uint16(1<<16 - len(m.Ports) + i)
		m.out[inside], m.back[port] = port, inside
	}
	return m
}

// Inside returns the port of the run that stands for one of the set, or 0.
func (m *Map) Inside(port int) int { return int(m.back[uint16(port)]) }

// Out rewrites the subscriber's port in a whole IPv4 packet that leaves, and reports whether it
// has one in the run. quote is the packet that p quotes, if p is an ICMP error.
func (m *Map) Out(p, quote *header.Packet) bool { return rewrite(p, quote, &m.out, 0) }

// Back is the reverse of Out, for a packet that arrives.
func (m *Map) Back(p, quote *header.Packet) bool { return rewrite(p, quote, &m.back, 2) }

func rewrite(p, quote *header.Packet, table *[1 << 16]uint16, at int) bool {
	if p.IsError() {
		touched := quote.Payload()[:min(len(quote.Payload()), header.TCPLen)]
		before := header.Sum(0).Bytes(touched)
		ok := !quote.IsError() && rewrite(quote, nil, table, 2-at)
		header.Adjust(p.Message().Checksum(), before, header.Sum(0).Bytes(touched))
		return ok
	}
	if port, _ := p.Ports(); port == rules.NoPort {
		return false
	}
	var checksum int
	switch p.Proto {
	case header.ProtoTCP:
		checksum = header.TCPChecksumOffset
	case header.ProtoUDP:
		checksum = header.UDPChecksumOffset
	case header.ProtoICMP:
		at, checksum = 4, 2
	default:
		return false
	}
	old := be.Uint16(p.Payload()[at:])
	if table[old] == 0 {
		return false
	}
	be.PutUint16(p.Payload()[at:], table[old])
	if u := header.UDP(p.Payload()); len(u) >= checksum+2 && (p.Proto != header.ProtoUDP || u.Checksum() != 0) {
		header.Adjust(u[checksum:], header.Sum(old), header.Sum(table[old]))
		if p.Proto == header.ProtoUDP {
			u.SetChecksum(u.Checksum())
		}
	}
	return true
}
