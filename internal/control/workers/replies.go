package workers

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"

	"softwired/internal/control/workers/ring"
	"softwired/relay"
)

// A Replies finds subscribers who are hearing from the internet, by whichever relay. The sign is that they
// acknowledge something in TCP. It is for one goroutine.
type Replies struct {
	samplers []*relay.Sampler
	rings    []*ring.Ring[netip.Addr]
}

// WatchReplies starts to look at some frames on each worker, for good. It takes all of a few, and of a flood only
// about a thousand between two calls of Heard.
func (p *Pool) WatchReplies() *Replies {
	const perDoubling = 64
	r := &Replies{}
	for i := range p.workers {
		heard := ring.New(32*perDoubling, func(*netip.Addr) {})
		seen := 0
		r.rings = append(r.rings, heard)
		r.samplers = append(r.samplers, relay.NewSampler(1, rand.Uint64(), func(s *relay.Sample) {
			seen++
			if seen%perDoubling == 0 {
				r.samplers[i].SetRate(min(2*s.Every, 1<<20))
			}
			if source, ok := acknowledger(s); ok {
				heard.Put(func(slot *netip.Addr) { *slot = source })
			}
		}))
	}
	_ = p.each(func(i int, e *relay.Engine) { e.Sample(r.samplers[i], true) }) // a stuck worker has no traffic
	return r
}

// Heard returns some of those subscribers since the last call, as the internet sees them.
func (r *Replies) Heard() (all []netip.Addr) {
	for i, heard := range r.rings {
		for source := range heard.Drain {
			all = append(all, *source)
		}
		r.samplers[i].SetRate(1)
	}
	return all
}

// acknowledger returns the source of a TCP segment that went to the internet and acknowledges something.
func acknowledger(s *relay.Sample) (source netip.Addr, ok bool) {
	const vlanTag, protoTCP, flagsOffset, flagACK = 0x8100, 6, 13, 0x10
	packet := s.Header[14:]
	if binary.BigEndian.Uint16(s.Header[12:]) == vlanTag {
		packet = packet[4:]
	}
	switch {
	case s.OutLink == 0 || !s.Sender.IsValid() || s.Receiver.IsValid():
		return source, false
	case packet[0] == 0x45: // IPv4 with no options
		isFirst := binary.BigEndian.Uint16(packet[6:])&0x1fff == 0
		acknowledges := isFirst && packet[9] == protoTCP && packet[20+flagsOffset]&flagACK != 0
		return netip.AddrFrom4([4]byte(packet[12:])), acknowledges
	}
	isIPv6 := packet[0]>>4 == 6
	acknowledges := isIPv6 && packet[6] == protoTCP && packet[40+flagsOffset]&flagACK != 0
	return netip.AddrFrom16([16]byte(packet[8:])), acknowledges
}
