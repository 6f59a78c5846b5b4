// Package diagnose answers "why is this home broken?". It puts together what the relays have seen of one subscriber,
// and says in plain sentences what to tell the caller.
package diagnose

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"softwired/internal/api"
	"softwired/internal/tools/lookup"
	"softwired/rules"
)

// usualHome is the length of the prefix that most homes are given.
const usualHome = 56

// Identify finds the one subscriber that a query names, and what the relays must watch for it. A home that nothing has
// been given to is a subscriber too, since its packets may still come.
func Identify(now lookup.Present, query string) (s api.Subscriber, w api.Watch, err error) {
	query = lookup.Unpaste(query)
	var homes []api.Holder
	err = now.Each(query, func(h api.Holder) error {
		if len(homes) == 0 || !isSameHome(&homes[0], &h) {
			homes = append(homes, h)
		}
		if len(homes) > 1 {
			return api.Errorf(api.Conflict, "%.80q is several subscribers; name one by its address and port, "+
				"or by its own prefix, which softwired lookup lists", query)
		}
		return nil
	})
	asked, _, _ := lookup.Parse(query)
	isHome := asked.Addr().Is6() && asked.Bits() >= lookup.ShortestHome
	switch {
	case api.KindOf(err) == api.NotFound && isHome && !now.Table.Sender(rules.AddrFrom(asked.Addr())).Claimed:
		s.Holder = api.Holder{Query: query, IPv6Prefix: asked.Masked(), Ports: [][2]int{}}
		s.Nobody = err.Error()
		return s, api.Watch{Access: asked.Masked(), Home: asked.Masked()}, nil
	case err != nil:
		return s, w, err
	}
	s.Holder = homes[0]
	s.Customer = s.Holder.Customer
	s.BitsPerSecond = now.Table.Domain(s.Domain).SubscriberRate
	if s.Limit != nil {
		s.BitsPerSecond = s.Limit.BitsPerSecond
	}
	w.Access, _ = s.Access()
	w.Address = s.Address()
	w.Home = w.Access
	if rules.Mode(s.Mode).HasBindings() {
		w.Home = netip.PrefixFrom(w.Access.Addr(), usualHome).Masked()
	}
	return s, w, nil
}

func isSameHome(a, b *api.Holder) bool {
	first, _ := a.Access()
	second, _ := b.Access()
	return first == second
}

// Conclude adds to a subscriber what the relays have seen, and the verdict.
func Conclude(s *api.Subscriber, seen []api.Sighting, now time.Time) {
	s.Relays = []api.AtRelay{}
	s.Floods = []api.Flood{}
	s.Drops = []api.Drop{}
	s.AddressDrops = []api.Drop{}
	slices.SortFunc(seen, func(a, b api.Sighting) int { return cmp.Compare(a.Name, b.Name) })
	for _, at := range seen {
		s.Relays = append(s.Relays, at.AtRelay)
		s.Forwarded.Up += at.Up
		s.Forwarded.Down += at.Down
		s.Drops = appendDrops(s.Drops, at.Drops, at.Name)
		s.AddressDrops = appendDrops(s.AddressDrops, at.AddressDrops, at.Name)
		for _, f := range at.Floods { // each relay has the whole fleet's sum
			if !slices.ContainsFunc(s.Floods, func(known api.Flood) bool { return known.Direction == f.Direction }) {
				s.Floods = append(s.Floods, f)
			}
		}
	}
	s.PortsInUse = []int{}
	for port := range 1 << 16 {
		isUsed := func(at api.Sighting) bool { return port/8 < len(at.Ports) && at.Ports[port/8]>>(port%8)&1 != 0 }
		if slices.ContainsFunc(seen, isUsed) {
			s.PortsInUse = append(s.PortsInUse, port)
		}
	}
	advise(s, now)
}

func appendDrops(all, more []api.Drop, relay string) []api.Drop {
	for _, d := range more {
		d.Relay = relay
		all = append(all, d)
	}
	slices.SortStableFunc(all, func(a, b api.Drop) int { return b.Time.Compare(a.Time) })
	return all
}

// AddressText says what a holder has on the internet.
func AddressText(h *api.Holder) string {
	switch address := h.Address(); {
	case h.PSIDLength > 0:
		return fmt.Sprintf("%s, shared, with PSID %d", address.Addr(), h.PSID)
	case address.IsSingleIP():
		return address.Addr().String()
	default:
		return address.String()
	}
}

// SourceText says which rule or binding gives it that.
func SourceText(h *api.Holder) string {
	source := "the default"
	switch {
	case h.Rule > 0:
		source = fmt.Sprint("rule ", h.Rule)
	case !h.Expires.IsZero():
		source = "a lease until " + h.Expires.Format(time.RFC3339)
	case h.Source != "":
		source = "a binding from the " + h.Source
	}
	return fmt.Sprintf("%s, in domain %q (%s)", source, h.Domain, h.Mode)
}

// Ago says how long before now a time was, roughly.
func Ago(then, now time.Time) string {
	if now.Sub(then) < 2*time.Second {
		return "just now"
	}
	return humanize.RelTime(then, now, "ago", "")
}

func sentence(format string, args ...any) string {
	text := strings.TrimSuffix(fmt.Sprintf(format, args...), ".")
	return strings.ToUpper(text[:1]) + text[1:] + "."
}
