// Package trace picks frames by a filter, and reports what became of each.
package trace

import (
	"net/netip"
	"slices"

	"softwired/pktio"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/header"
	"softwired/relay/internal/policy"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// A Filter picks frames. It has the fields of relay.Filter, which says what they mean.
type Filter struct {
	Prefix  netip.Prefix
	Port    int
	Verdict string
}

// An Event is what became of one frame. It has the fields of relay.Event, which says what they mean.
type Event struct {
	From    pktio.Port
	Frame   []byte
	Verdict string
	Dropped bool
	Domain  string
	Rule    int
	Sent    pktio.Burst
	Filter  string

	Packet, Carried Ends
}

// Ends are the addresses of a packet, and the ports of its flow or rules.NoPort.
type Ends struct {
	Src, Dst         netip.Addr
	SrcPort, DstPort int
}

// EndsOf returns those of a flow, or zero.
func EndsOf(f *header.Flow) Ends {
	if !f.IsValid() {
		return Ends{}
	}
	return Ends{f.Src.IP(), f.Dst.IP(), int(f.SrcPort), int(f.DstPort)}
}

// A watch is one trace. It is off if see is nil.
type watch struct {
	Filter
	see func(*Event)
}

// MaxWatches is how many traces can run at once.
const MaxWatches = 8

// A Tracer is one worker's part in the traces. The zero Tracer is off.
type Tracer struct {
	isOn       bool
	watch      // the one that a frame is being tested for
	watches    [MaxWatches]watch
	event      Event
	firstExtra int
	flows      [2]header.Flow // of the frame last tested
}

// Set has the tracer call see for each frame that f picks, or with nil, ends the trace that has this number.
func (tr *Tracer) Set(number int, f Filter, see func(*Event)) {
	tr.watches[number] = watch{f, see}
	tr.isOn = slices.ContainsFunc(tr.watches[:], func(w watch) bool { return w.see != nil })
}

// On reports whether there is a trace.
func (tr *Tracer) On() bool { return tr.isOn }

// An Outcome is what the general path made of a frame.
type Outcome struct {
	From    pktio.Port
	Verdict verdict.Verdict
	Match   rules.Match
	Inner   rules.Addr // the subscriber's address on the internet
	Filter  int        // the index of the one that matched, or policy.None
}

// Withhold leaves to the general path the queries whose frames may be wanted.
func (tr *Tracer) Withhold(t *fib.FIB, frames []pktio.Frame, queries []rules.Query) []rules.Query {
	for i := range tr.watches {
		if w := &tr.watches[i]; w.see != nil && (w.Verdict == "" || w.Verdict == verdict.Forwarded.String()) {
			tr.watch = *w
			queries = tr.withhold(t, frames, queries)
		}
	}
	return queries
}

func (tr *Tracer) withhold(t *fib.FIB, frames []pktio.Frame, queries []rules.Query) []rules.Query {
	return slices.DeleteFunc(queries, func(q rules.Query) bool {
		address, port := tr.test(t, frames[uint8(q.Tag)].Bytes(), &t.Adjacencies[q.Path])
		return port && (address || tr.holds(q.To) || tr.holds(rules.Addr{Lo: uint64(q.IP)}))
	})
}

func (tr *Tracer) holds(a rules.Addr) bool { return !tr.Prefix.IsValid() || tr.Prefix.Contains(a.IP()) }

// test reports whether a frame, or the packet in its tunnel, has the address and the port.
func (tr *Tracer) test(t *fib.FIB, frame header.Ethernet, r *fib.Adjacency) (address, port bool) {
	address = !tr.Prefix.IsValid()
	port = tr.Port == 0
	tr.flows = header.ReadFlows(frame.Packet())
	for i := 0; i < len(tr.flows) && tr.flows[i].IsValid(); i++ {
		f := &tr.flows[i]
		port = port || int(f.SrcPort) == tr.Port || int(f.DstPort) == tr.Port
		address = address || tr.holds(f.Src) || tr.holds(f.Dst)
		if r.Translates && !f.Dst.Is4() {
			address = address || r.DMR.Contains(f.Dst) && tr.holds(rules.Addr{Lo: uint64(r.DMR.Extract(f.Dst))}) ||
				tr.holds(rules.Addr{Lo: uint64(t.Rules.Guess(f.Src))})
		}
	}
	return address, port
}

// Before keeps the frame as it came, since the general path may rewrite it.
func (tr *Tracer) Before(b *pktio.Burst, frame *pktio.Frame) {
	tr.event.Frame = append(tr.event.Frame[:0], frame.Bytes()...)
	tr.firstExtra = len(b.Extras)
}

// After reports the frame that Before kept, which has this index, to each trace whose filter picks it.
func (tr *Tracer) After(t *fib.FIB, b *pktio.Burst, index int, o Outcome) {
	for i := range tr.watches {
		if tr.watches[i].see != nil {
			tr.watch = tr.watches[i]
			tr.report(t, b, index, o)
		}
	}
}

func (tr *Tracer) report(t *fib.FIB, b *pktio.Burst, index int, o Outcome) {
	v := o.Verdict
	if tr.Verdict != "" && tr.Verdict != v.String() && (tr.Verdict != "dropped" || !v.IsDrop()) {
		return
	}
	ev := &tr.event
	r := &t.Adjacencies[o.Match.Path]
	address, port := tr.test(t, ev.Frame, r)
	if !port || !address && !tr.holds(o.Match.To) && !tr.holds(o.Inner) {
		return
	}
	ev.From = o.From
	ev.Verdict = v.String()
	ev.Dropped = v.IsDrop()
	ev.Packet = EndsOf(&tr.flows[0])
	ev.Carried = EndsOf(&tr.flows[1])
	ev.Domain = ""
	ev.Rule = t.Rules.RuleNumber(o.Match)
	ev.Filter = ""
	if o.Match.Path != 0 {
		ev.Domain = t.AccountNames.Domains[r.Domain]
	}
	if o.Filter != policy.None {
		ev.Filter = t.Policy.Filters[o.Filter].Name
	}
	// Watchers get every frame as an Extra, wherever it was made.
	sent := &ev.Sent
	f := &b.Frames[index]
	add := func(x pktio.Extra, frame []byte) {
		x.Offset = uint32(len(sent.Arena))
		sent.Extras = append(sent.Extras, x)
		sent.Arena = append(sent.Arena, frame...)
	}
	sent.Reset()
	if f.Out != pktio.Nowhere {
		add(pktio.Extra{Len: f.Len, Out: f.Out, Link: f.Link, Before: uint16(index), Weight: 1}, f.Bytes())
	}
	for _, x := range b.Extras[tr.firstExtra:] {
		add(x, b.Arena[x.Offset:][:x.Len])
	}
	tr.see(ev)
}
