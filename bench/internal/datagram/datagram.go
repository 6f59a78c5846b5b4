// Package datagram judges what a relay sent. It overlooks what the standards leave to each relay:
// TTLs, identifications, traffic classes, flow labels, the encapsulation limit, and where fragments are cut.
package datagram

import (
	"bytes"
	"fmt"
	"net/netip"

	"github.com/google/gopacket/layers"

	"softwired/internal/tools/craft"
)

// A Datagram is a whole IP packet, out of its tunnel if it was in one.
type Datagram struct {
	craft.Packet
	TunnelSrc, TunnelDst netip.Addr
	Fragments            int // in how many packets it came
}

// Receiver returns the address to which it was sent on the link.
func (d *Datagram) Receiver() netip.Addr {
	if d.TunnelDst.IsValid() {
		return d.TunnelDst
	}
	return d.Dst
}

// Gather puts fragments together and opens tunnels. It leaves out what is damaged or not complete,
// and returns the first such fault.
func Gather(packets [][]byte) (all []Datagram, fault error) {
	var g gatherer
	for _, packet := range packets {
		g.add(packet, Datagram{Fragments: 1})
	}
	if len(g.waiting) > 0 {
		g.fail(fmt.Errorf("the fragments of %d datagrams do not add up", len(g.waiting)))
	}
	return g.whole, g.fault
}

type gatherer struct {
	whole   []Datagram
	waiting map[fragmentKey][][]byte
	fault   error
}

type fragmentKey struct {
	src, dst netip.Addr
	id       uint16
}

func (g *gatherer) fail(err error) {
	if g.fault == nil {
		g.fault = err
	}
}

// add takes a packet. d says how it came.
func (g *gatherer) add(packet []byte, d Datagram) {
	p, err := craft.Read(packet)
	if err != nil {
		g.fail(err)
		return
	}
	const limitLen = 8 // the header that holds the option of RFC 2473, 5.1
	if p.Proto == layers.IPProtocolIPv6Destination && !p.IsFragment() && len(p.Payload) >= limitLen {
		p.Proto = layers.IPProtocol(p.Payload[0])
		p.Payload = p.Payload[limitLen:]
	}
	switch {
	case p.IsFragment():
		g.addFragment(packet, fragmentKey{p.Src, p.Dst, p.ID}, d)
	case p.IsTunnel():
		d.TunnelSrc, d.TunnelDst = p.Src, p.Dst
		g.add(p.Payload, d)
	case p.Residue() != 0:
		g.fail(fmt.Errorf("a packet from %s to %s has a bad %s checksum", p.Src, p.Dst, p.Proto))
	default:
		d.Packet = p
		g.whole = append(g.whole, d)
	}
}

func (g *gatherer) addFragment(packet []byte, key fragmentKey, d Datagram) {
	if g.waiting == nil {
		g.waiting = map[fragmentKey][][]byte{}
	}
	g.waiting[key] = append(g.waiting[key], packet)
	if whole, err := craft.Join(g.waiting[key]); err == nil {
		d.Fragments = max(d.Fragments, len(g.waiting[key]))
		delete(g.waiting, key)
		g.add(whole, d)
	}
}

// Of returns the datagram in some packets that the tester made itself.
func Of(packets ...[]byte) Datagram {
	all, _ := Gather(packets)
	return all[0]
}

// String gives the addresses and the protocol.
func (d *Datagram) String() string {
	text := fmt.Sprintf("%s from %s to %s", d.Proto, d.Src, d.Dst)
	if d.TunnelDst.IsValid() {
		text += fmt.Sprintf(", in a tunnel from %s to %s", d.TunnelSrc, d.TunnelDst)
	}
	return text
}

// Compare says how d differs from what was wanted, but for so many bytes at the end.
func (d *Datagram) Compare(want *Datagram, ignored int) error {
	if d.String() != want.String() {
		return fmt.Errorf("%s came, in place of %s", d, want)
	}
	end := len(want.Payload) - ignored
	if len(d.Payload) != len(want.Payload) || !bytes.Equal(d.withoutChecksum()[:end], want.withoutChecksum()[:end]) {
		return fmt.Errorf("%s came with other ports or another payload", d)
	}
	return nil
}

// withoutChecksum returns the payload. Gather has checked the checksum, which UDP over IPv4 may leave out.
func (d *Datagram) withoutChecksum() []byte {
	payload := bytes.Clone(d.Payload)
	if d.Proto == layers.IPProtocolUDP && d.Src.Is4() && len(payload) >= 8 {
		clear(payload[6:8])
	}
	return payload
}
