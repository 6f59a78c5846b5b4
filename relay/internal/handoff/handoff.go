// Package handoff picks the one worker on which the fragments of a datagram meet, whichever queues they came on.
//
// The choice rests on the two addresses of the outermost header. So all fragments between two hosts take one way and
// keep their order, and a tunnel's own fragments meet those of the packets that it carries.
package handoff

import (
	"encoding/binary"

	"softwired/pktio"
	"softwired/relay/internal/header"
	"softwired/relay/internal/limit"
	"softwired/rules"
)

// hasher is the same in every worker, since they must all agree.
var hasher = limit.NewHasher(1)

// Filter marks the fragments that are for another worker, among the frames of b that have these indexes.
// It returns the indexes of the rest, in the same memory.
func Filter(b *pktio.Burst, indexes []uint8) (rest []uint8) {
	rest = indexes[:0]
	for _, i := range indexes {
		f := &b.Frames[i]
		if f.Worker != 0 {
			continue
		}
		if worker := workerFor(f, b); worker == b.Worker {
			rest = append(rest, i)
		} else {
			f.Worker = uint16(worker)
			b.HandOffs++
		}
	}
	return rest
}

func workerFor(f *pktio.Frame, b *pktio.Burst) int {
	if f.Out != pktio.Nowhere {
		return b.Worker
	}
	hash, isFragment := inspect(f.Bytes())
	if !isFragment {
		return b.Worker
	}
	return 1 + int(hash>>32*uint64(b.Workers)>>32)
}

// inspect returns a hash of a frame's addresses, and whether it is a fragment or carries one in a tunnel.
func inspect(frame header.Ethernet) (hash uint64, isFragment bool) {
	if len(frame) < header.EthernetLen+header.VLANTagLen {
		return 0, false
	}
	packet := frame[frame.Len():]
	v6 := frame.Type() == header.TypeIPv6
	if !v6 && frame.Type() != header.TypeIPv4 {
		return 0, false
	}
	isFragment, proto, payload := skipHeaders(packet, v6)
	if proto == header.ProtoIPv4 || proto == header.ProtoIPv6 {
		isFragment, _, _ = skipHeaders(payload, proto == header.ProtoIPv6)
	}
	switch {
	case !isFragment:
		return 0, false
	case v6:
		h := header.IPv6(packet)
		return hasher.Hash(h.Src(), h.Dst().Hi^h.Dst().Lo), true
	}
	return hasher.Hash(rules.Addr{Lo: binary.BigEndian.Uint64(packet[12:])}, 0), true
}

// skipHeaders reports whether a packet is a fragment. If it is not, it returns what follows its IP headers.
// A packet that is cut short is no fragment, and has no payload; any worker may drop it.
func skipHeaders(packet []byte, v6 bool) (isFragment bool, proto uint8, payload []byte) {
	if !v6 {
		h := header.IPv4(packet)
		switch {
		case len(h) < header.IPv4Len || len(h) < h.Len():
			return false, 0, nil
		case h.Flags()&(header.FlagMF|header.OffsetMask) != 0:
			return true, 0, nil
		}
		return false, h.Proto(), h[h.Len():]
	}
	if len(packet) < header.IPv6Len {
		return false, 0, nil
	}
	proto = header.IPv6(packet).NextHeader()
	payload = packet[header.IPv6Len:]
	for n := 0; header.IsExtension(proto); n++ {
		if proto == header.ProtoFragment {
			return true, 0, nil
		}
		if n == header.MaxExtensions || len(payload) < 8 || len(payload) < 8+8*int(payload[1]) {
			return false, 0, nil
		}
		proto = payload[0]
		payload = payload[8+8*int(payload[1]):]
	}
	return false, proto, payload
}
