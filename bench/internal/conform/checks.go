//go:build linux

package conform

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/google/gopacket/layers"

	"softwired/bench/internal/load"
	"softwired/internal/tools/craft"
	"softwired/internal/tools/traffic"
	"softwired/pktio"
	"softwired/rules"
)

// A family is the modes that one standard covers.
type family int

const (
	mapE family = iota
	mapT
	lw4o6
	sixRD
	siit
	families
)

// sources has, for each family, the section that asks for something. It is empty where none does.
type sources [families]string

type check struct {
	topic, name string
	sources     sources
	run         func(*session) error
}

var (
	forwardingDown = sources{"RFC 7597, 5.3", "RFC 7599, 8.4", "RFC 7596, 6.2", "RFC 5969, 9", "RFC 7915, 4.1"}
	forwardingUp   = sources{"RFC 7597, 8.1", "RFC 7599, 8.3", "RFC 7596, 6.2", "RFC 5969, 9.2", "RFC 7915, 5.1"}
	portSets       = sources{mapE: "RFC 7597, 5.1", mapT: "RFC 7597, 5.1", lw4o6: "RFC 7596, 6.2"}
	spoofedPorts   = sources{mapE: "RFC 7597, 8.1", mapT: "RFC 7599, 8.3", lw4o6: "RFC 7596, 6.2"}
	spoofedSources = sources{mapE: "RFC 7597, 8.1", lw4o6: "RFC 7596, 6.2", sixRD: "RFC 5969, 9.2"}
	icmp           = sources{"RFC 7597, 8.2", "RFC 7599, 9", "RFC 7596, 8.1", "RFC 5969, 9", "RFC 7915, 4.2"}
	expiry         = sources{"RFC 1812, 5.3.1", "RFC 7915, 4.1", "RFC 1812, 5.3.1", "RFC 4443, 3.3", "RFC 7915, 4.1"}
	pathMTU        = sources{"RFC 2473, 7.2", "RFC 7915, 4.1", "RFC 2473, 7.2", "RFC 5969, 9.1", "RFC 7915, 4.1"}
	cutting        = sources{"RFC 7597, 8.3.1", "RFC 7599, 10.1", "RFC 6333, 6.3", "", "RFC 7915, 4.1"}
	fragmentsDown  = sources{"RFC 7597, 8.3.2", "RFC 7599, 10.2", "RFC 7596, 6.2", "RFC 5969, 9", "RFC 7915, 4.1"}
	fragmentsUp    = sources{"RFC 7597, 8.3.3", "RFC 7599, 10.3", "RFC 7596, 6.2", "RFC 5969, 9.2", "RFC 7915, 5.1.1"}
	hairpins       = sources{mapE: "RFC 7597, 5", mapT: "RFC 7599, 12.2", lw4o6: "RFC 7596, 6.2", siit: "RFC 7757, 4.2"}
)

var checks = []check{
	{"ports", "UDP and TCP from the internet reach the subscriber", forwardingDown, plain(pktio.Internet)},
	{"ports", "UDP and TCP from the subscriber reach the internet", forwardingUp, plain(pktio.Access)},
	{"ports", "The first and the last port of a set reach its holder", portSets, (*session).edgesOfTheSet},
	{"ports", "The port next to a set reaches the neighbour", portSets, (*session).nextPort},
	{"ports", "A port that nobody holds is dropped", portSets, (*session).unheldPort},
	{"spoofing", "A subscriber cannot send from a port outside its set", spoofedPorts, (*session).spoofedPort},
	{"spoofing", "A subscriber cannot send from another's address", spoofedSources, (*session).spoofedAddress},
	{"ICMP", "A ping goes out, and its reply comes back", icmp, (*session).ping},
	{"ICMP", "An error reaches the subscriber whose packet it quotes", icmp, (*session).quotedError},
	{"ICMP", "A packet whose TTL runs out is answered with an error", expiry, (*session).expiredTTL},
	{"MTU", "The largest packet that fits is not cut", pathMTU, (*session).largestPacket},
	{"MTU", "A larger one that may not be cut is answered with the MTU", pathMTU, (*session).tooBig},
	{"MTU", "A larger one that may be cut arrives in fragments", cutting, (*session).cut},
	{
		"fragments", "Fragments from the internet reach the subscriber",
		fragmentsDown, inFragments(pktio.Internet, false),
	},
	{"fragments", "They do so when the first comes last", fragmentsDown, inFragments(pktio.Internet, true)},
	{"fragments", "Fragments from the subscriber reach the internet", fragmentsUp, inFragments(pktio.Access, false)},
	{"hairpins", "One subscriber reaches another", hairpins, (*session).hairpin},
}

// small is the payload of a packet whose size does not matter.
const small = 32

const notShared = untestable("no address of this domain is shared")

func plain(side pktio.Port) func(*session) error {
	return func(s *session) error {
		tcp := s.flow
		tcp.TCP = true
		if err := s.relays(side, exchangeOf(&s.flow, side, s.payload(small))); err != nil {
			return err
		}
		return s.relays(side, exchangeOf(&tcp, side, s.payload(small)))
	}
}

// atPort returns the flow with another port, as the same CE would send it.
func (s *session) atPort(port int) *traffic.Flow {
	f := s.flow
	f.Subscriber = netip.AddrPortFrom(f.Subscriber.Addr(), uint16(port))
	return &f
}

func (s *session) edgesOfTheSet() error {
	if !s.isShared() {
		return notShared
	}
	ranges := s.ports.Ranges()
	for _, port := range []int{max(ranges[0][0], 1), ranges[len(ranges)-1][1]} {
		if err := s.relays(pktio.Internet, s.atPort(port).DownWith(s.payload(small))); err != nil {
			return fmt.Errorf("port %d: %w", port, err)
		}
	}
	return nil
}

// portsBeside returns the ports just outside each of the subscriber's ranges.
func (s *session) portsBeside() (ports []int) {
	for _, r := range s.ports.Ranges() {
		ports = append(ports, r[1]+1, r[0]-1)
	}
	return slices.DeleteFunc(ports, func(port int) bool { return port < 1 || port > 0xffff })
}

func (s *session) nextPort() error {
	for _, port := range s.portsBeside() {
		if f, ok := traffic.Between(s.config.Table, s.atPort(port).Subscriber, s.flow.Remote); ok && f.CE != s.flow.CE {
			return s.relays(pktio.Internet, f.DownWith(s.payload(small)))
		}
	}
	return untestable("the subscriber has no neighbour")
}

func (s *session) unheldPort() error {
	for _, port := range append(s.portsBeside(), 80) {
		if s.config.Table.Find(rules.AddrFrom(s.flow.Subscriber.Addr()), port).Miss != rules.Found {
			return s.drops(pktio.Internet, s.atPort(port).DownWith(s.payload(small)).In)
		}
	}
	return untestable("the tester found no such port")
}

func (s *session) spoofedPort() error {
	if !s.isShared() {
		return notShared
	}
	return s.drops(pktio.Access, s.atPort(s.portsBeside()[0]).UpWith(s.payload(small)).In)
}

const alone = untestable("the domain has only one address")

func (s *session) spoofedAddress() error {
	if s.other == nil {
		return alone
	}
	forged := s.flow
	forged.Subscriber = s.other.Subscriber
	return s.drops(pktio.Access, forged.UpWith(s.payload(small)).In)
}

func (s *session) ping() error {
	id := int(s.flow.Subscriber.Port())
	payload := s.payload(small)
	_, up := s.flow.Both(func(h craft.IP, _, _ int) [][]byte { return [][]byte{h.Ping(id, payload)} })
	if err := s.relays(pktio.Access, up...); err != nil {
		return fmt.Errorf("the request: %w", err)
	}
	payload = s.payload(small)
	down, _ := s.flow.Both(func(h craft.IP, _, _ int) [][]byte { return [][]byte{h.Pong(id, payload)} })
	if err := s.relays(pktio.Internet, down...); err != nil {
		return fmt.Errorf("the reply: %w", err)
	}
	return nil
}

// An icmpError is a type and a code, in ICMP and in ICMPv6.
type icmpError struct{ v4, v6 [2]byte }

var (
	portUnreachable = icmpError{v4: [2]byte{3, 3}, v6: [2]byte{1, 4}}
	timeExceeded    = icmpError{v4: [2]byte{11, 0}, v6: [2]byte{3, 0}}
	packetTooBig    = icmpError{v4: [2]byte{3, 4}, v6: [2]byte{2, 0}}
)

func (e icmpError) from(src netip.Addr) [2]byte {
	if src.Is6() {
		return e.v6
	}
	return e.v4
}

func (e icmpError) is(d *delivery) bool { return isICMP(d) && [2]byte(d.Payload) == e.from(d.Src) }

func isICMP(d *delivery) bool {
	return (d.Proto == layers.IPProtocolICMPv4 || d.Proto == layers.IPProtocolICMPv6) && len(d.Payload) >= 8
}

// inward returns the header of a packet from the internet.
func (s *session) inward() craft.IP {
	return craft.IP{Src: s.flow.Remote.Addr(), Dst: s.flow.Subscriber.Addr()}
}

func (s *session) udp(h craft.IP, payload []byte) []byte {
	return h.UDP(int(s.flow.Remote.Port()), int(s.flow.Subscriber.Port()), payload)
}

func (s *session) quotedError() error {
	kind := portUnreachable.from(s.flow.Remote.Addr())
	s.Send(pktio.Internet, s.inward().ICMP(kind[0], kind[1], 0, s.flow.UpWith(s.payload(small)).Out))
	got, err := s.await(s.wait, s.isMarked)
	if err == nil && (!portUnreachable.is(got) || got.Receiver() != s.flow.CE) {
		return fmt.Errorf("%s came, in place of a port unreachable for %s", got, s.flow.CE)
	}
	return err
}

// answers sends a packet from the internet, and wants an error back in its place.
func (s *session) answers(packet []byte, want icmpError) (*delivery, error) {
	link := s.config.First(pktio.Internet)
	if s.flow.Remote.Addr().Is4() && !link.IPv4.IsValid() && !s.domain.ICMPSource.IsValid() {
		return nil, untestable("the relay has no IPv4 address to send an error from")
	}
	s.Send(pktio.Internet, packet)
	isAnswer := func(d *delivery) bool { return want.is(d) && d.Dst == s.flow.Remote.Addr() }
	got, err := s.await(s.wait, func(d *delivery) bool { return isAnswer(d) || s.isMarked(d) })
	if err == nil && !isAnswer(got) {
		return nil, fmt.Errorf("%s came out of the %s side", got, got.side)
	}
	return got, err
}

func (s *session) expiredTTL() error {
	_, err := s.answers(s.udp(s.inward().WithTTL(1), s.payload(small)), timeExceeded)
	return err
}

// largest returns the size of the largest packet from the internet that fits the access network.
func (s *session) largest() int {
	return cmp.Or(s.domain.MTU, s.config.First(pktio.Access).MTU) - load.Overhead(&s.flow)
}

// sized returns a packet from the internet, and what it should turn into, if its link can carry it.
func (s *session) sized(size int, df bool) (in, out []byte, err error) {
	if size > s.config.First(pktio.Internet).MTU {
		return nil, nil, untestable("all that the internet's link carries fits the access network")
	}
	payload := s.payload(size - s.flow.HeaderLen())
	header := s.inward()
	header.DF = df
	header.ID = uint16(rand.Uint32())
	return s.udp(header, payload), s.flow.DownWith(payload).Out, nil
}

func (s *session) largestPacket() error {
	size := min(s.largest(), s.config.First(pktio.Internet).MTU)
	in, out, _ := s.sized(size, true)
	got, err := s.passes(pktio.Internet, [][]byte{in}, [][]byte{out})
	if err == nil && got.Fragments > 1 {
		return fmt.Errorf("%d bytes came in %d fragments", size, got.Fragments)
	}
	return err
}

func (s *session) tooBig() error {
	if s.domain.IgnoreDF {
		return untestable("the domain has ignore_df")
	}
	in, _, err := s.sized(s.largest()+1, true)
	if err != nil {
		return err
	}
	got, err := s.answers(in, packetTooBig)
	if err != nil {
		return err
	}
	if mtu := int(binary.BigEndian.Uint16(got.Payload[6:])); mtu != s.largest() {
		return fmt.Errorf("the error has an MTU of %d, in place of %d", mtu, s.largest())
	}
	return nil
}

func (s *session) cut() error {
	in, out, err := s.sized(s.largest()+1, false)
	if err != nil {
		return err
	}
	got, err := s.passes(pktio.Internet, [][]byte{in}, [][]byte{out})
	if err == nil && got.Fragments == 1 {
		return fmt.Errorf("it came whole, though it is over the MTU")
	}
	return err
}

func inFragments(side pktio.Port, firstComesLast bool) func(*session) error {
	return func(s *session) error {
		payload := s.payload(1000)
		// A subscriber takes its identifications from its port set (RFC 7597, 8.3.3).
		id := s.flow.Subscriber.Port()
		if side == pktio.Internet {
			id = uint16(rand.Uint32())
		}
		down, up := s.flow.Both(func(h craft.IP, src, dst int) [][]byte {
			return craft.Fragments(h.UDP(src, dst, payload), 400, id)
		})
		if side == pktio.Access {
			return s.relays(side, up...)
		}
		if firstComesLast {
			slices.Reverse(down)
		}
		return s.relays(side, down...)
	}
}

func (s *session) hairpin() error {
	if s.other == nil {
		return alone
	}
	if s.domain.NoHairpin {
		return untestable("the domain has hairpin = false")
	}
	toOther, _ := traffic.Between(s.config.Table, s.flow.Subscriber, s.other.Subscriber)
	x := toOther.UpWith(s.payload(small))
	s.Send(pktio.Access, x.In)
	got, err := s.await(s.wait, s.isMarked)
	// A relay may leave the turn to its router, whose part the tester then plays.
	if err == nil && got.side == pktio.Internet && got.Dst == s.other.Subscriber.Addr() {
		s.Send(pktio.Internet, x.Out)
		got, err = s.await(s.wait, s.isMarked)
	}
	if err == nil && (got.Receiver() != s.other.CE || got.Proto != layers.IPProtocolUDP) {
		return fmt.Errorf("%s came, in place of UDP for %s", got, s.other.CE)
	}
	return err
}
