//go:build linux

package rig

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"

	"softwired/internal/tools/craft"
)

// An awkward is a kind of packet that is not plain.
type awkward struct {
	name  string
	spoil func(p craft.Packet, id uint16) [][]byte // turns a good packet into some of this kind
}

// inner applies f to p, or to the packet in its tunnel.
func inner(p craft.Packet, f func(craft.Packet) [][]byte) [][]byte {
	if !p.IsTunnel() {
		return f(p)
	}
	cargo, _ := craft.Read(p.Payload)
	packets := f(cargo)
	for i := range packets {
		packets[i] = p.Tunnel(packets[i])
	}
	return packets
}

func halves(p craft.Packet, id uint16) [][]byte {
	return inner(p, func(p craft.Packet) [][]byte {
		return craft.Fragments(p.UDP(int(binary.BigEndian.Uint16(p.Payload)),
			int(binary.BigEndian.Uint16(p.Payload[2:])), make([]byte, 40)), 24, id)
	})
}

var awkwards = []awkward{
	{"fragments", halves},
	{"fragments whose first never comes", func(p craft.Packet, id uint16) [][]byte { return halves(p, id)[1:] }},
	{"expired TTLs", func(p craft.Packet, _ uint16) [][]byte {
		return inner(p, func(p craft.Packet) [][]byte { return [][]byte{p.WithTTL(1).Raw(p.Proto, p.Payload)} })
	}},
	{"spoofed sources", func(p craft.Packet, _ uint16) [][]byte {
		if p.Src.Is4() {
			p.Src = p.Dst
		} else {
			forged := p.Src.As16()
			forged[6]++
			p.Src = netip.AddrFrom16(forged)
		}
		return [][]byte{p.Raw(p.Proto, p.Payload)}
	}},
}

// mixed returns the workload's frames with a tenth awkward, and the share that is good.
func (w *workload) mixed(kinds ...awkward) (frames [2][][]byte, goodShare float64) {
	w.isAwkward = true
	good := 0
	random := rand.New(rand.NewPCG(1, 1))
	for port, clean := range w.frames {
		spoilt := 0
		for i, frame := range slices.Repeat(clean, max(1, 1<<16/len(clean))) {
			if 10*spoilt >= len(frames[port]) {
				frames[port] = append(frames[port], frame)
				good++
				continue
			}
			_, _, packet := craft.Unframe(frame)
			p, _ := craft.Read(packet)
			packets := kinds[random.IntN(len(kinds))].spoil(p, uint16(i))
			for _, packet := range packets {
				frames[port] = append(frames[port], w.link(port).Frame(packet))
			}
			spoilt += len(packets)
		}
	}
	return frames, float64(good) / float64(len(frames[0])+len(frames[1]))
}
