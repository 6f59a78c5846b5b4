package rig

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/google/gopacket/layers"

	"softwired/internal/tools/craft"
	"softwired/internal/tools/traffic"
	"softwired/pktio"
	"softwired/rules"
)

// Flows returns the flows of n subscribers picked at random, half of them TCP.
func Flows(t testing.TB, table *rules.Table, n int, random *rand.Rand) []traffic.Flow {
	all, err := traffic.Flows(table, n, random)
	if err != nil {
		t.Fatal(err)
	}
	for i := range all {
		all[i].TCP = random.IntN(2) == 0
	}
	return all
}

// OddFrames returns traffic of every kind for the rig's table, about half of it damaged.
func OddFrames(r *Rig, random *rand.Rand, n int) map[pktio.Port][][]byte {
	frames := map[pktio.Port][][]byte{}
	all := Flows(r, r.Table, n, random)
	for i, f := range all {
		other := all[random.IntN(n)]
		if i%8 == 0 && !f.Translates && other.Subscriber.Addr().Is4() == f.Remote.Addr().Is4() {
			f.Remote = other.Subscriber // a hairpin
		}
		size := []int{0, 64, 100, 1260, 1261, 1460, 1480, 1500}[random.IntN(8)]
		down := f.Down(size)
		up := f.Up(size)
		for _, from := range []pktio.Port{Internet, Access} {
			in, answered := down.In, up.Out
			if from == Access {
				in, answered = up.In, down.Out
			}
			for _, packet := range Vary(in, answered, random) {
				frames[from] = append(frames[from], r.Link(from).Frame(packet))
			}
		}
	}
	return frames
}

// Vary returns a packet, or an error about the one that it answers, whole, damaged or in pieces.
func Vary(packet, answered []byte, random *rand.Rand) [][]byte {
	p, _ := craft.Read(packet)
	var pieces [][]byte
	inner, _ := craft.Read(p.Payload)
	switch {
	case p.IsTunnel() && random.IntN(4) == 0:
		for _, piece := range cutSome(reshape(inner, random), random) {
			pieces = append(pieces, cutTail(p.Tunnel(piece), random)...)
		}
	case p.IsTunnel() && random.IntN(2) == 0:
		pieces = cutSome(reshape(inner, random), random)
		for i := range pieces {
			pieces[i] = p.Tunnel(pieces[i])
			if p.Src.Is6() && random.IntN(4) == 0 {
				pieces[i] = craft.WithEncapsulationLimit(pieces[i])
			}
		}
	case random.IntN(10) == 0:
		kind := []uint8{1, 2, 3, 3, 4, 11, 12}[random.IntN(7)]
		pieces = cutSome(p.ICMP(kind, uint8(random.IntN(5)), uint32(random.IntN(1600)),
			answered[:random.IntN(len(answered)+1)]), random)
	default:
		pieces = cutSome(reshape(p, random), random)
	}
	for victim := &pieces[random.IntN(len(pieces))]; random.IntN(5) < 2 && len(*victim) > 0; {
		at := random.IntN(min(len(*victim), 96))
		b := slices.Clone(*victim)
		switch random.IntN(8) {
		case 0:
			b = b[:at]
		case 1:
			b = append(b, Data(at)...)
		case 2, 3:
			b[at] = []byte{0, 1, 2, 4, 6, 17, 41, 44, 58, 60, 127, 255}[random.IntN(12)]
		default:
			b[at] ^= 1 << random.IntN(8)
		}
		*victim = b
		if random.IntN(8) > 0 {
			*victim = MendAll(b)
		}
	}
	return pieces
}

// reshape returns the TCP, UDP or tunnel packet p, or one of another kind between the same ends.
func reshape(p craft.Packet, random *rand.Rand) []byte {
	src := int(binary.BigEndian.Uint16(p.Payload))
	dst := int(binary.BigEndian.Uint16(p.Payload[2:]))
	switch kind := random.IntN(14); {
	case kind == 0:
		return p.WithTTL(uint8(1+random.IntN(2))).WithTOS(uint8(random.Uint32())).Raw(p.Proto, p.Payload)
	case p.IsTunnel():
	case kind == 1:
		return p.Ping([]int{src, dst}[random.IntN(2)], p.Payload)
	case kind == 2:
		return p.Pong([]int{src, dst}[random.IntN(2)], p.Payload)
	case kind == 3:
		return p.SYN(src, dst, 1460)
	case kind == 4:
		return p.Raw(layers.IPProtocolESP, p.Payload)
	case kind == 5:
		return craft.WithoutChecksum(p.UDP(src, dst, p.Payload[8:]))
	case kind < 8:
		p.DF = false
	}
	return p.Raw(p.Proto, p.Payload)
}

// cutSome returns a packet whole, or in fragments that are in order or not.
func cutSome(packet []byte, random *rand.Rand) [][]byte {
	if random.IntN(5) > 0 {
		return [][]byte{packet}
	}
	pieces := craft.Fragments(packet, 8+8*random.IntN(182), uint16(random.Uint32()))
	if random.IntN(2) == 0 {
		random.Shuffle(len(pieces), func(i, j int) { pieces[i], pieces[j] = pieces[j], pieces[i] })
	}
	return pieces
}

// cutTail cuts a little off the end of a packet, as a link that is just too narrow does. One piece may come twice.
func cutTail(packet []byte, random *rand.Rand) [][]byte {
	p, _ := craft.Read(packet)
	pieces := craft.Fragments(packet, max(len(p.Payload)-1-random.IntN(128), 8)&^7, uint16(random.Uint32()))
	if random.IntN(8) == 0 {
		pieces = slices.Insert(pieces, 0, pieces[random.IntN(len(pieces))])
	}
	return pieces
}

// MendAll makes IPv4 header checksums good, also in a tunnel, so that damage gets past them.
func MendAll(packet []byte) []byte {
	packet = craft.Mend(packet)
	if p, _ := craft.Read(packet); p.IsTunnel() {
		copy(packet[len(packet)-len(p.Payload):], craft.Mend(p.Payload))
	}
	return packet
}

// IsPlain reports whether p is whole TCP or UDP, bare or in a tunnel.
func IsPlain(p craft.Packet) bool {
	if p.IsTunnel() {
		p, _ = craft.Read(p.Payload)
	}
	return !p.IsFragment() && (p.Proto == layers.IPProtocolTCP || p.Proto == layers.IPProtocolUDP)
}
