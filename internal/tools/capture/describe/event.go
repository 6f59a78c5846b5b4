package describe

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"softwired/internal/api"
	"softwired/pktio"
	"softwired/relay"
)

// NewEvent copies and describes what an engine reported.
func NewEvent(at time.Time, e *relay.Event) api.Event {
	packet := func(p pktio.Port, frame []byte) api.Packet {
		return api.Packet{Port: p.String(), Summary: Frame(frame), Frame: slices.Clone(frame)}
	}
	event := api.Event{
		Time:    at,
		In:      packet(e.From, e.Frame),
		Verdict: e.Verdict,
		Dropped: e.Dropped,
		Domain:  e.Domain,
		Rule:    e.Rule,
		Filter:  e.Filter,
		Out:     []api.Packet{},
	}
	for port, frame := range e.Sent.Outgoing {
		event.Out = append(event.Out, packet(port, frame))
	}
	return event
}

// Outcome returns the verdict and the rule behind it.
func Outcome(e *api.Event) string {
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
func Text(e *api.Event, n int) string {
	var b strings.Builder
	fmt.Fprintf(&b, "%d  %s  %s\n", n, e.Time.UTC().Format("15:04:05.000000"), Outcome(e))
	fmt.Fprintf(&b, "   in  %-8s  %s\n", e.In.Port, e.In.Summary)
	for _, p := range e.Out {
		fmt.Fprintf(&b, "   out %-8s  %s\n", p.Port, p.Summary)
	}
	for _, sentence := range e.Why {
		fmt.Fprintf(&b, "   why %s\n", sentence)
	}
	return b.String()
}
