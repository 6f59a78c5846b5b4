package fast

import (
	"unsafe"

	"softwired/pktio"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/header"
	"softwired/relay/internal/policy"
	"softwired/rules"
)

// burstMarks are the DSCP and the flow label for each frame of a pass on the way down. They are chosen while the
// packet is still as the internet sent it, and written when it has its new header.
type burstMarks struct {
	all        [pktio.MaxBurst]frameMarks // by frame
	frames     [pktio.MaxBurst]uint8      // those of this pass
	n          int
	firstExtra int
}

type frameMarks struct {
	fib.Marks
	label uint32
}

func (p *Path) chooseMarks(plain, other []rules.Query, v6 bool) {
	s := &p.marks
	s.firstExtra = len(p.burst.Extras)
	s.n = 0
	if v6 {
		p.chooseAnyMarks(plain, v6)
	} else {
		p.choosePlainMarks(plain)
	}
	p.chooseAnyMarks(other, v6)
}

// choosePlainMarks takes whole IPv4 packets.
func (p *Path) choosePlainMarks(queries []rules.Query) {
	s := &p.marks
	adjacencies := p.fib.Adjacencies
	for i := range queries {
		q := &queries[i]
		h := at[[header.IPv4Len + 4]byte](p.frame(q), p, 0)
		src := rules.Addr{Lo: uint64(be.Uint32(h[12:]))}
		ports := be.Uint32(h[header.IPv4Len:])
		if h[9] == header.ProtoICMP {
			ports = 0
		}
		m := &s.all[uint8(q.Tag)]
		m.Marks = adjacencies[q.Path].Marks
		m.label = policy.Label(src, rules.Addr{Lo: uint64(q.IP)}, h[9], ports)
		s.frames[uint8(i)] = uint8(q.Tag)
	}
	s.n = len(queries)
}

func (p *Path) chooseAnyMarks(queries []rules.Query, v6 bool) {
	s := &p.marks
	for i := range queries {
		q := &queries[i]
		var flow policy.Flow
		p.readFlow(&flow, q, flowPosition{side: pktio.Internet, v6: v6})
		m := &s.all[uint8(q.Tag)]
		m.Marks = p.fib.Adjacencies[q.Path].Marks
		m.label = flow.Label(q.Tag&tagFragment != 0)
		s.frames[uint8(s.n)] = uint8(q.Tag)
		s.n++
	}
}

// writeMarks marks the frames of the pass that are leaving.
func (p *Path) writeMarks() {
	s := &p.marks
	b := p.burst
	for _, x := range b.Extras[s.firstExtra:] { // each is the second half of the frame before it
		s.all[uint8(x.Before-1)].write(b.Arena[x.Offset:][:x.Len])
	}
	for _, i := range s.frames[:s.n] {
		f := &p.frames[i]
		if f.Out != pktio.Access {
			continue
		}
		m := &s.all[i]
		start := (*[header.EthernetLen + 4]byte)(unsafe.Add(f.Data, f.Shift))
		if be.Uint16(start[12:]) == header.TypeIPv6 { // untagged, which spares a call
			m.Write6((*[4]byte)(start[header.EthernetLen:]), m.label)
		} else {
			m.write(f.Bytes())
		}
	}
}

func (m *frameMarks) write(frame header.Ethernet) { m.Write(frame[frame.Len():], m.label) }
