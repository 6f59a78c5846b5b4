package describe

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/google/gopacket/layers"

	"softwired/internal/api"
	"softwired/pktio"
	"softwired/relay"
	"softwired/rules"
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

// Flows returns one line about a packet of which only the addresses and ports were kept, and the one in its tunnel.
func Flows(flows *[2]relay.Flow) string {
	outer, inner := &flows[0], &flows[1]
	if inner.IsValid() {
		return fmt.Sprintf("%s > %s tunnel, holding (%s)", outer.Src.IP(), outer.Dst.IP(), flow(inner))
	}
	return flow(outer)
}

func flow(f *relay.Flow) string {
	proto := layers.IPProtocol(f.Proto)
	src, dst := f.Src.IP().String(), f.Dst.IP().String()
	what := protocolName(proto)
	switch {
	case f.SrcPort == rules.NoPort:
	case proto == layers.IPProtocolICMPv4 || proto == layers.IPProtocolICMPv6:
		what += fmt.Sprintf(" id %d", f.DstPort)
	default:
		src = netip.AddrPortFrom(f.Src.IP(), uint16(f.SrcPort)).String()
		dst = netip.AddrPortFrom(f.Dst.IP(), uint16(f.DstPort)).String()
	}
	if f.Length > 0 {
		what += fmt.Sprintf(", length %d", f.Length)
	}
	if f.IsFragment {
		what += ", a fragment"
	}
	return fmt.Sprintf("%s > %s %s", src, dst, what)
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
