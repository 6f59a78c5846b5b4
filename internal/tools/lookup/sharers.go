package lookup

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"softwired/internal/subscribers/history"
	"softwired/rules"
)

// listSharers says who shared an address.
func listSharers(m *history.Moment, ip netip.Addr) string {
	var names []string
	for _, r := range m.Sharers {
		name := netip.AddrFrom16(r.IPv6).String()
		if r.Customer != "" {
			name += " (" + r.Customer + ")"
		}
		names = append(names, name)
	}
	if names == nil {
		names = sharersByRule(m.Table, ip)
	}
	const most = 256
	if len(names) > most {
		return fmt.Sprintf("it was shared by up to %d subscribers, from %s to %s",
			len(names), names[0], names[len(names)-1])
	}
	return "it was shared by " + cmp.Or(strings.Join(names, ", "), "nobody")
}

// portsByRule returns one port of each subscriber that a table's rules give some of an address to.
func portsByRule(t *rules.Table, ip netip.Addr) []int {
	ports := map[rules.Addr]int{}
	for port := range 1 << 16 {
		if m := t.Find(rules.AddrFrom(ip), port); m.Miss == rules.Found {
			ports[m.To] = port
		}
	}
	return slices.Collect(maps.Values(ports))
}

func sharersByRule(t *rules.Table, ip netip.Addr) (names []string) {
	var prefixes []netip.Prefix
	for _, port := range portsByRule(t, ip) {
		if s, err := t.Holder(ip, port); err == nil {
			prefixes = append(prefixes, s.Outer)
		}
	}
	slices.SortFunc(prefixes, netip.Prefix.Compare)
	for _, p := range prefixes {
		names = append(names, p.String())
	}
	return names
}
