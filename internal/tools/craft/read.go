package craft

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/google/gopacket/layers"
)

// A Packet is what an IP packet's headers say.
type Packet struct {
	IP
	Proto   layers.IPProtocol
	Offset  int
	More    bool
	Payload []byte
}

// sum is RFC 1071, a byte at a time. It is 0 over anything with a good checksum.
func sum(parts ...[]byte) uint16 {
	total := 0
	for i, b := range slices.Concat(parts...) {
		total += int(b) << (8 - 8*(i%2))
	}
	for total > 0xffff {
		total = total>>16 + total&0xffff
	}
	return ^uint16(total)
}

// Read parses a packet, and checks its length and its header's checksum.
func Read(b []byte) (p Packet, err error) {
	if len(b) >= 40 && b[0]>>4 == 6 {
		return read6(b)
	}
	if len(b) < 20 || b[0]>>4 != 4 || b[0]&15 < 5 || len(b) < 4*int(b[0]&15) {
		return p, errors.New("no IP header")
	}
	head := b[:4*int(b[0]&15)]
	flags := be.Uint16(b[6:])
	p = Packet{
		IP: IP{
			Src: netip.AddrFrom4([4]byte(b[12:])),
			Dst: netip.AddrFrom4([4]byte(b[16:])),
			TTL: b[8],
			TOS: b[1],
			ID:  be.Uint16(b[4:]),
			DF:  flags&0x4000 != 0,
		},
		Proto: layers.IPProtocol(b[9]), Offset: int(flags&0x1fff) * 8, More: flags&0x2000 != 0, Payload: b[len(head):],
	}
	switch {
	case int(be.Uint16(b[2:])) != len(b):
		err = fmt.Errorf("the IPv4 header says %d bytes, and there are %d", be.Uint16(b[2:]), len(b))
	case sum(head) != 0:
		err = errors.New("bad IPv4 checksum")
	}
	return p, err
}

func read6(b []byte) (p Packet, err error) {
	p = Packet{
		IP: IP{
			Src: netip.AddrFrom16([16]byte(b[8:])),
			Dst: netip.AddrFrom16([16]byte(b[24:])),
			TTL: b[7],
			TOS: uint8(be.Uint16(b) >> 4),
		},
		Proto: layers.IPProtocol(b[6]), Payload: b[40:],
	}
	if int(be.Uint16(b[4:])) != len(p.Payload) {
		err = fmt.Errorf("the IPv6 header says %d bytes, and there are %d", be.Uint16(b[4:]), len(p.Payload))
	}
	if f := p.Payload; p.Proto == layers.IPProtocolIPv6Fragment && len(f) >= 8 {
		p.Proto = layers.IPProtocol(f[0])
		p.Offset = int(be.Uint16(f[2:]) &^ 7)
		p.More = f[3]&1 != 0
		p.ID = be.Uint16(f[6:])
		p.Payload = f[8:]
	}
	return p, err
}

// IsFragment reports whether p is only part of a datagram.
func (p *Packet) IsFragment() bool { return p.More || p.Offset > 0 }

// IsTunnel reports whether p's payload is a whole IP packet.
func (p *Packet) IsTunnel() bool {
	return !p.IsFragment() && (p.Proto == layers.IPProtocolIPv4 || p.Proto == layers.IPProtocolIPv6)
}

// Residue returns 0 if p's TCP, UDP or ICMP checksum is good, or if there is none to check.
func (p *Packet) Residue() uint16 {
	pseudo := slices.Concat(p.Src.AsSlice(), p.Dst.AsSlice(), []byte{0, byte(p.Proto)},
		be.AppendUint16(nil, uint16(len(p.Payload))))
	switch {
	case p.IsFragment() || len(p.Payload) < 8:
	case p.Proto == layers.IPProtocolICMPv4:
		return sum(p.Payload)
	case p.Proto == layers.IPProtocolUDP && be.Uint16(p.Payload[6:]) == 0:
	case p.Proto == layers.IPProtocolUDP, p.Proto == layers.IPProtocolTCP, p.Proto == layers.IPProtocolICMPv6:
		return sum(pseudo, p.Payload)
	}
	return 0
}

// Mend returns a copy of an IPv4 packet that was edited, with its header's checksum made good.
func Mend(packet []byte) []byte {
	packet = slices.Clone(packet)
	if len(packet) >= 20 && packet[0]>>4 == 4 {
		be.PutUint16(packet[10:], 0)
		be.PutUint16(packet[10:], sum(packet[:min(len(packet), 4*int(packet[0]&15))]))
	}
	return packet
}

// Same reports whether two packets are equal, but for the identification of a whole IPv4 datagram,
// which is a relay's own choice.
func Same(a, b []byte) bool { return bytes.Equal(Anonymous(a), Anonymous(b)) }

// Anonymous returns a packet without what Same ignores.
func Anonymous(packet []byte) []byte {
	p, err := Read(packet)
	if err != nil || p.IsFragment() {
		return packet
	}
	packet = slices.Clone(packet)
	if p.IsTunnel() {
		copy(packet[len(packet)-len(p.Payload):], Anonymous(p.Payload))
	}
	if p.Src.Is4() {
		be.PutUint16(packet[4:], 0)
	}
	return Mend(packet)
}

// Join puts the fragments of one datagram together, in any order. The result has no DF.
func Join(pieces [][]byte) ([]byte, error) {
	var all []Packet
	for _, piece := range pieces {
		p, err := Read(piece)
		if err != nil {
			return nil, err
		}
		all = append(all, p)
	}
	slices.SortFunc(all, func(a, b Packet) int { return a.Offset - b.Offset })
	var payload []byte
	for i, p := range all {
		if p.Offset != len(payload) || p.More != (i < len(all)-1) || p.ID != all[0].ID {
			return nil, fmt.Errorf("the fragment at %d does not follow on from %d bytes", p.Offset, len(payload))
		}
		payload = append(payload, p.Payload...)
	}
	if len(all) == 0 {
		return nil, errors.New("there are no fragments")
	}
	all[0].DF = false
	return all[0].Raw(all[0].Proto, payload), nil
}
