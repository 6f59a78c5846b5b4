package header

import (
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// A Flow is what a packet's headers say of it. It has nothing of the payload.
type Flow struct {
	Src, Dst         rules.Addr
	SrcPort, DstPort int32 // or rules.NoPort
	Length           uint16
	Proto            uint8
	IsFragment       bool
}

// IsValid reports whether there was a packet to read.
func (f *Flow) IsValid() bool { return f.Dst != rules.Addr{} }

// ReadFlows returns the flow of a packet that may be cut short, and that of the packet in its tunnel. A flow that is
// not there, or cannot be read, is zero.
func ReadFlows(packet []byte, v6 bool) (flows [2]Flow) {
	var p, quote Packet
	for depth := 0; depth < len(flows) && p.ParseQuote(packet, v6) == verdict.OK; depth++ {
		src, dst, _ := p.FlowPorts(&quote)
		flows[depth] = Flow{
			Src: p.Src, Dst: p.Dst, SrcPort: int32(src), DstPort: int32(dst),
			Length: uint16(min(p.Body+p.PayloadLen, MaxLen)), Proto: p.Proto, IsFragment: p.IsFragment(),
		}
		if p.Proto != ProtoIPv4 && p.Proto != ProtoIPv6 || p.Offset > 0 {
			break
		}
		packet = p.Payload()
		v6 = p.Proto == ProtoIPv6
	}
	return flows
}

// Packet returns the IP packet in a frame, or nil.
func (e Ethernet) Packet() (packet []byte, v6 bool) {
	if len(e) < EthernetLen || len(e) < e.Len() || e.Type() != TypeIPv4 && e.Type() != TypeIPv6 {
		return nil, false
	}
	return e[e.Len():], e.Type() == TypeIPv6
}
