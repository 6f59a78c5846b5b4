package lookup

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"softwired/internal/api"
	"softwired/internal/config/model"
)

// Text returns the answer for people.
func Text(a *api.Holder) string {
	var b strings.Builder
	line := func(name string, value any) { fmt.Fprintf(&b, "  %-13s%v\n", name, value) }
	verb := "is"
	if !a.At.IsZero() {
		verb = "at " + a.At.Format(time.RFC3339) + " was"
	}
	fmt.Fprintf(&b, "%s %s in domain %q (%s)", a.Query, verb, a.Domain, a.Mode)
	if a.Rule > 0 {
		fmt.Fprintf(&b, ", rule %d", a.Rule)
	}
	b.WriteString("\n")
	if a.Note != "" {
		line("take care", a.Note)
	}
	if a.Customer != "" {
		line("customer", strconv.Quote(a.Customer))
	}
	if !a.Expires.IsZero() {
		line("lease", "until "+a.Expires.Format(time.RFC3339))
	}
	for _, o := range []*api.Override{a.Block, a.Limit} {
		if o != nil {
			line(o.Action.Participle(), OverrideText(o))
		}
	}
	for _, row := range []struct {
		name  string
		value interface{ IsValid() bool }
	}{
		{"IPv4", a.IPv4},
		{"IPv4 prefix", a.IPv4Prefix},
		{"IPv6 prefix", a.IPv6Prefix},
		{"IPv6 address", a.IPv6Address},
		{"tunnel end", a.TunnelEndpoint},
	} {
		if row.value.IsValid() && (row.name != "tunnel end" || a.TunnelEndpoint != a.IPv6Address) {
			line(row.name, row.value)
		}
	}
	if a.PSIDLength > 0 {
		line("PSID", fmt.Sprintf("%d, of %d bits", a.PSID, a.PSIDLength))
	}
	if a.AtLeast {
		line("note", "the rule does not say how long prefixes are; "+
			"the subscriber may hold a shorter one around this, with more ports")
	}
	for _, drawing := range []struct {
		name   string
		fields []api.BitField
	}{{"prefix bits", a.PrefixBits}, {"port bits", a.PortBits}} {
		if names, values := draw(drawing.fields); names != "" {
			line(drawing.name, names)
			line("", values)
		}
	}
	line("ports", PortText(a.PortCount, a.Ports, "\n"+strings.Repeat(" ", 15)))
	for _, r := range a.AlsoPorts {
		line("also", fmt.Sprintf("ports %d-%d and protocols with no ports, such as GRE, which count as PSID 0",
			r[0], r[1]))
	}
	return b.String()
}

// OverrideText says what a block or a limit does, who made it, and why.
func OverrideText(o *api.Override) string {
	text := "since " + o.Since.UTC().Format(time.RFC3339)
	if o.Action == api.Limit {
		text = fmt.Sprintf("to %sbit/s %s", model.BitRate(o.BitsPerSecond), text)
	}
	if !o.Until.IsZero() {
		text += " until " + o.Until.UTC().Format(time.RFC3339)
	}
	if o.By != "" {
		text += fmt.Sprintf(", by %q", o.By)
	}
	if o.Reason != "" {
		text += fmt.Sprintf(", for %q", o.Reason)
	}
	return text
}

// PortText lists port ranges, with newline between rows. Of very many it shows the first and the last.
func PortText(count int, ranges [][2]int, newline string) string {
	const most, perRow = 10, 5
	var words []string
	for _, r := range ranges {
		word := fmt.Sprint(r[0])
		if r[0] == r[1] {
			words = append(words, word)
		} else {
			words = append(words, fmt.Sprintf("%s-%d", word, r[1]))
		}
	}
	if len(words) == 1 {
		return fmt.Sprintf("%d: %s", count, words[0])
	}
	text := fmt.Sprintf("%d, in %d ranges", count, len(ranges))
	if len(words) > most {
		text += " (--json lists them all)"
		words = append(words[:perRow-2], "...", words[len(words)-1])
	}
	for row := range slices.Chunk(words, perRow) {
		text += newline + strings.Join(row, " ")
	}
	return text
}

func draw(fields []api.BitField) (names, values string) {
	for _, f := range fields {
		width := max(len(f.Name), len(f.Value))
		names += fmt.Sprintf("| %-*s ", width, f.Name)
		values += fmt.Sprintf("| %-*s ", width, f.Value)
	}
	if names == "" {
		return "", ""
	}
	return names + "|", values + "|"
}
