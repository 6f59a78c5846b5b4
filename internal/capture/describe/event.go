package describe

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"softwired/pktio"
	"softwired/relay"
)

// An Event is what became of one frame.
type Event struct {
	Time    time.Time `json:"time"`
	In      Packet    `json:"in"`
	Verdict string    `json:"verdict"`
	Dropped bool      `json:"dropped"`
	Domain  string    `json:"domain,omitempty"`
	Rule    int       `json:"rule,omitempty"`
	Out     []Packet  `json:"out"`
	Filter  string    `json:"filter,omitempty"`
	Why     []string  `json:"why,omitempty"`
	Relay   string    `json:"relay,omitempty"` // only in a trace of the whole fleet
}

// A Packet is a frame at a port.
type Packet struct {
	Port    string `json:"port"`
	Summary string `json:"summary"`
	Frame   []byte `json:"frame"`
}

// NewEvent copies and describes what an engine reported.
func NewEvent(at time.Time, e *relay.Event) Event {
	packet := func(p pktio.Port, frame []byte) Packet { return Packet{p.String(), Frame(frame), slices.Clone(frame)} }
	event := Event{
		Time:    at,
		In:      packet(e.From, e.Frame),
		Verdict: e.Verdict,
		Dropped: e.Dropped,
		Domain:  e.Domain,
		Rule:    e.Rule,
		Filter:  e.Filter,
		Out:     []Packet{},
	}
	for port, frame := range e.Sent.Outgoing {
		event.Out = append(event.Out, packet(port, frame))
	}
	return event
}

// Outcome returns the verdict and the rule behind it.
func (e *Event) Outcome() string {
	text := e.Verdict
	if e.Dropped {
		text = "dropped: " + text
	}
	if e.Filter != "" {
		text += fmt.Sprintf(" by filter %q", e.Filter)
	}
	switch {
	case e.Rule > 0:
		text += fmt.Sprintf(" (domain %q, rule %d)", e.Domain, e.Rule)
	case e.Domain != "":
		text += fmt.Sprintf(" (domain %q)", e.Domain)
	}
	if e.Relay != "" {
		text += " at " + e.Relay
	}
	return text
}

// Text returns the event as the nth entry of a listing.
func (e *Event) Text(n int) string {
	var b strings.Builder
	fmt.Fprintf(&b, "%d  %s  %s\n", n, e.Time.UTC().Format("15:04:05.000000"), e.Outcome())
	fmt.Fprintf(&b, "   in  %-8s  %s\n", e.In.Port, e.In.Summary)
	for _, p := range e.Out {
		fmt.Fprintf(&b, "   out %-8s  %s\n", p.Port, p.Summary)
	}
	for _, sentence := range e.Why {
		fmt.Fprintf(&b, "   why %s\n", sentence)
	}
	return b.String()
}
