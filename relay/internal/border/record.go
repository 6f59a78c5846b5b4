package border

import (
	"softwired/pktio"
	"softwired/relay/internal/fragment"
	"softwired/relay/internal/header"
	"softwired/relay/internal/recorder"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// record tells the flight recorder that the packet in hand was dropped.
func (r *Router) record(v verdict.Verdict) {
	state := &r.state
	isParsed := state.peer != rules.Addr{}
	var whose recorder.Key
	var peer rules.Addr
	switch {
	case !isParsed:
	case state.port == pktio.Access:
		peer = state.peer
		whose = recorder.Sender(peer)
	case state.match.To != rules.Addr{}:
		peer = state.match.To
		whose = recorder.Holder(peer)
	default:
		whose = recorder.Holder(r.received.Dst)
	}
	if !r.recorder.Count(whose, v, state.frames) {
		return
	}
	report := recorder.Report{Key: whose, Verdict: v, From: state.port, Peer: peer}
	report.Filter = int32(state.filter)
	if isParsed {
		report.Flows = header.ReadFlows(r.received.Bytes(), r.received.V6)
	} else {
		report.Flows = header.ReadFlows(header.Ethernet(r.frame.Bytes()).Packet())
	}
	r.recorder.Keep(r.fib.Rules, &report)
}

// recordDatagram tells it of fragments that were dropped with no packet in hand. Their ports are not known.
func (r *Router) recordDatagram(k *fragment.Key, v verdict.Verdict, frames int) {
	from := pktio.Internet
	whose := recorder.Holder(k.Dst)
	peer := k.Tunnel
	if k.Stage() == fragment.Outer || k.Stage() == fragment.Up {
		if peer == (rules.Addr{}) {
			peer = k.Src
		}
		from = pktio.Access
		whose = recorder.Sender(peer)
	}
	if !r.recorder.Count(whose, v, frames) {
		return
	}
	report := recorder.Report{Key: whose, Verdict: v, From: from, Peer: peer}
	report.Flows[0] = header.Flow{
		Src: k.Src, Dst: k.Dst, SrcPort: rules.NoPort, DstPort: rules.NoPort, Proto: k.Proto(), IsFragment: true,
	}
	r.recorder.Keep(r.fib.Rules, &report)
}
