package relay

import (
	"net/netip"
	"slices"

	"softwired/pktio"
	"softwired/relay/internal/header"
	"softwired/relay/internal/tunnel"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// A Filter picks the frames that pass all its tests. The zero Filter picks every frame.
type Filter struct {
	Prefix  netip.Prefix // holds an address of the packet, before or after the relay
	Port    int          // is either port; 0 for any
	Verdict string       // "forwarded", "consumed", "held", "dropped" or one of DropReasons
}

// An Event is what became of one frame. Its slices are good only until the watcher returns.
type Event struct {
	From    pktio.Port
	Frame   []byte
	Verdict string
	Dropped bool
	Domain  string // empty if the frame belongs to none
	Rule    int    // from 1; 0 if no rule was used
	Sent    pktio.Burst
}

type watch struct {
	Filter
	see        func(*Event)
	event      Event
	firstExtra int
	packet     header.Packet
}

// Watch has the engine call see for each frame that f picks, until it is called with nil.
// Only those frames leave the fast path for it.
func (e *Engine) Watch(f Filter, see func(*Event)) {
	e.watch = nil
	if see != nil {
		e.watching.Filter, e.watching.see = f, see
		e.watch = &e.watching
	}
}

// divert leaves to the general path the queries whose frames may be wanted.
func (w *watch) divert(e *Engine, queries []rules.Query) []rules.Query {
	if w.Verdict != "" && w.Verdict != verdict.Forwarded.String() {
		return queries
	}
	return slices.DeleteFunc(queries, func(q rules.Query) bool {
		address, port := w.test(e, e.burst.Frames[q.Tag].Bytes(), &e.setup.lanes[q.Path])
		return port && (address || w.holds(q.To) || w.holds(rules.Addr{Lo: uint64(q.IP)}))
	})
}

func (w *watch) holds(a rules.Addr) bool { return !w.Prefix.IsValid() || w.Prefix.Contains(a.IP()) }

// test reports whether a frame, or the packet in its tunnel, has the address and the port.
func (w *watch) test(e *Engine, frame header.Ethernet, l *lane) (address, port bool) {
	address, port = !w.Prefix.IsValid(), w.Port == 0
	if len(frame) < header.EthernetLen || len(frame) < frame.Len() || frame.Type() != header.TypeIPv4 && frame.Type() != header.TypeIPv6 {
		return address, port
	}
	p, rest, v6 := &w.packet, []byte(frame[frame.Len():]), frame.Type() == header.TypeIPv6
	for depth := 0; depth < 2 && p.ParseQuote(rest, v6) == verdict.OK; depth++ {
		src, dst, _ := e.ports(p)
		port = port || src == w.Port || dst == w.Port
		address = address || w.holds(p.Src) || w.holds(p.Dst)
		if l.Translates && p.V6 {
			address = address || l.DMR.Contains(p.Dst) && w.holds(rules.Addr{Lo: uint64(l.DMR.Extract(p.Dst))}) ||
				w.holds(rules.Addr{Lo: uint64(e.setup.table.Guess(p.Src))})
		}
		if !tunnel.Carries(p.Proto) || p.Offset > 0 {
			break
		}
		rest, v6 = p.Payload, p.Proto == header.ProtoIPv6
	}
	return address, port
}

// before keeps the frame as it came, since the general path may rewrite it.
func (w *watch) before(e *Engine, frame []byte) {
	w.event.Frame, w.firstExtra = append(w.event.Frame[:0], frame...), len(e.burst.Extras)
}

func (w *watch) after(e *Engine, v verdict.Verdict) {
	if w.Verdict != "" && w.Verdict != v.String() && (w.Verdict != "dropped" || !v.IsDrop()) {
		return
	}
	j, ev := &e.job, &w.event
	l := &e.setup.lanes[j.match.Path]
	if address, port := w.test(e, ev.Frame, l); !port || !address && !w.holds(j.match.To) && !w.holds(j.inner) {
		return
	}
	ev.From, ev.Verdict, ev.Dropped = j.port, v.String(), v.IsDrop()
	ev.Domain, ev.Rule = e.setup.names[l.domain], e.setup.table.RuleNumber(j.match)
	ev.Sent = pktio.Burst{Extras: e.burst.Extras[w.firstExtra:], Arena: e.burst.Arena}
	w.see(ev)
}
