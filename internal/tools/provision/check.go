package provision

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"

	"softwired/internal/tools/provision/kea"
	"softwired/internal/tools/provision/s46"
	"softwired/rules"
)

// A Finding is one way in which Kea's config and the relay disagree.
type Finding struct {
	Place   string       `json:"place"`
	Problem string       `json:"problem"`
	Homes   netip.Prefix `json:"homes"` // that it breaks, or the first of them
	Count   float64      `json:"count"` // of those homes
}

func (f Finding) String() string {
	if f.Count == 1 {
		return fmt.Sprintf("%s: %s. That breaks the home %s.", f.Place, f.Problem, f.Homes)
	}
	return fmt.Sprintf("%s: %s. That breaks %s homes, from %s.", f.Place, f.Problem, humanize.Commaf(f.Count), f.Homes)
}

type checker struct {
	*Relay
	server   *kea.Server
	findings []Finding
	served   map[*offer]bool
	reserved map[netip.Addr]bool // the bindings that some home is told of
}

// Check returns where a config of Kea's disagrees with the relay.
func (r *Relay) Check(server *kea.Server) ([]Finding, error) {
	grants, err := grantsOf(server)
	if err != nil {
		return nil, err
	}
	c := &checker{r, server, []Finding{}, map[*offer]bool{}, map[netip.Addr]bool{}}
	for i := range grants {
		c.checkGrant(&grants[i])
	}
	c.checkOverlaps(grants)
	for _, o := range r.offers {
		if !c.served[o] {
			c.add(&grant{place: o.String(), length: o.delegatedLength()}, o.IPv6Prefix,
				"no pool or reservation delegates any of its prefixes")
		}
	}
	if left := r.bindingsExcept(c.reserved); len(left) > 0 {
		c.findings = append(c.findings, Finding{
			"the bindings", "some have no reservation, so no home is told of them", left[0].Outer, float64(len(left)),
		})
	}
	return c.findings, nil
}

func (c *checker) add(g *grant, homes netip.Prefix, format string, args ...any) {
	c.findings = append(c.findings, Finding{g.place, fmt.Sprintf(format, args...), homes, g.homesIn(homes)})
}

// checkOverlaps finds pools that delegate the same prefixes. Kea refuses that only within one subnet.
func (c *checker) checkOverlaps(grants []grant) {
	pools := slices.DeleteFunc(slices.Clone(grants), func(g grant) bool { return g.length == g.Bits() })
	slices.SortFunc(pools, func(a, b grant) int { return a.Compare(b.Prefix) })
	for i := 1; i < len(pools); i++ {
		if before := &pools[i-1]; before.Overlaps(pools[i].Prefix) && before.length != pools[i].length {
			c.add(&pools[i], pools[i].Prefix, "it overlaps %s, which delegates another length", before.place)
		}
	}
}

func (c *checker) checkGrant(g *grant) {
	var covered []netip.Prefix
	for _, p := range c.poolsIn(g.Prefix) {
		c.served[p.offer] = true
		covered = append(covered, p.Prefix)
		if want := p.delegatedLength(); g.length > want+p.suffixLength() || g.length < want && !p.summary.AnyLength {
			c.add(g, p.Prefix, "it delegates a /%d, and %s needs a /%d", g.length, p.offer, want)
		}
		c.compare(g, p.Prefix, p.domain.Mode, func(told *s46.Container) []string { return c.differences(told, p) })
	}
	if bound := c.bindingsIn(g.Prefix); len(bound) > 0 {
		c.checkBindings(g, bound)
		return
	}
	if d := c.leasingDomain(g.Prefix); d != nil && covered == nil {
		want := newContainer(d.Mode, RelayEnd(d, &rules.Rule{}))
		c.compare(g, g.Prefix, d.Mode, func(told *s46.Container) []string { return relayDifferences(told, want) })
		return
	}
	if strays := subtract(g.Prefix, covered); len(strays) > 0 {
		c.add(g, strays[0], "it delegates prefixes that are under no rule, or are the relay's own, and get no IPv4")
		for _, more := range strays[1:] {
			c.findings[len(c.findings)-1].Count += g.homesIn(more)
		}
	}
}

func (o *offer) suffixLength() int { return o.domain.Rules[o.number-1].SuffixLength }

func (c *checker) checkBindings(g *grant, bound []rules.Subscriber) {
	if g.length != g.Bits() {
		return // any home may get any of its prefixes, so only a reservation within it can be right
	}
	for i := range bound {
		c.reserved[bound[i].OuterAddress] = true
	}
	if len(bound) > 1 {
		c.add(g, g.Prefix, "it has %d bindings, and a home can be told only one", len(bound))
		return
	}
	want := c.containerOfBinding(&bound[0])
	c.compare(g, g.Prefix, bound[0].Mode, func(told *s46.Container) []string {
		return append(relayDifferences(told, want), bindingDifferences(told.Binding, want.Binding)...)
	})
}

// compare adds a finding for each difference between what some homes are told, and what they should be.
func (c *checker) compare(g *grant, homes netip.Prefix, mode rules.Mode, differences func(*s46.Container) []string) {
	code := s46.CodeFor(mode)
	told, from, err := g.told(code)
	if err != nil {
		c.add(g, homes, "%v", err)
		return
	}
	if told == nil {
		c.compareClasses(g, homes, mode, differences)
		return
	}
	problems := differences(told)
	if size := len(told.Value()); size > largestOption {
		problems = append(problems, fmt.Sprintf("the option has %d bytes, so a reply does not fit in 1,280", size))
	}
	hint := ""
	for i, s := range g.scopes {
		if i != from && kea.HasParts(s.options, code) && kea.Find(s.options, code) == nil {
			hint = fmt.Sprintf("; Kea ignores the parts of it in %s, which lacks %s", s.name, kea.NameOf(code))
		}
	}
	for _, problem := range problems {
		c.add(g, homes, "by %s, %s%s", g.scopes[from].name, problem, hint)
	}
}

// compareClasses is for homes that can get the option only from a class, whose test only Kea can judge.
func (c *checker) compareClasses(g *grant, homes netip.Prefix, mode rules.Mode, differ func(*s46.Container) []string) {
	code := s46.CodeFor(mode)
	problem := fmt.Sprintf("it sends no %s (option %d), which mode %s needs", kea.NameOf(code), code, mode)
	for _, class := range c.server.Classes {
		name := fmt.Sprintf("class %q", class.Name)
		asMember := grant{scopes: append(slices.Clone(g.scopes), scope{name, class.Options})}
		told, _, _ := asMember.told(code)
		if told == nil {
			continue
		}
		differences := differ(told)
		if len(differences) == 0 {
			return
		}
		problem = fmt.Sprintf("by %s, %s", name, strings.Join(differences, ", and "))
	}
	c.add(g, homes, "%s", problem)
}

func differ(what string, told, want any) []string {
	if told == want {
		return nil
	}
	return []string{fmt.Sprintf("the %s is %v, and the relay has %v", what, told, want)}
}

func relayDifferences(told, want *s46.Container) (all []string) {
	switch {
	case want.DMR.IsValid() && !told.DMR.IsValid():
		return []string{"there is no DMR, and the relay has " + want.DMR.String()}
	case want.DMR.IsValid():
		return differ("DMR", told.DMR, want.DMR)
	case len(told.BRs) == 0:
		return []string{"there is no BR address, and the relay has " + want.BRs[0].String()}
	}
	for _, br := range told.BRs {
		all = append(all, differ("BR address", br, want.BRs[0])...)
	}
	return all
}

// differences compares a container with what the homes of a pool need.
func (c *checker) differences(told *s46.Container, p pool) []string {
	all := relayDifferences(told, newContainer(p.domain.Mode, p.relay))
	// A home takes the longest rule that holds its prefix for its own.
	var own *s46.Rule
	var narrower []netip.Prefix
	for i := range told.Rules {
		r := &told.Rules[i]
		switch {
		case holds(r.IPv6Prefix, p.Prefix) && (own == nil || r.IPv6Prefix.Bits() > own.IPv6Prefix.Bits()):
			own = r
		case holds(r.IPv6Prefix, p.Prefix):
		case holds(p.Prefix, r.IPv6Prefix):
			narrower = append(narrower, r.IPv6Prefix)
			all = append(all, ruleDifferences(r, p.offer)...)
		case r.IsForwarding && !c.isRule(r):
			all = append(all, fmt.Sprintf("homes reach %s directly by a rule that the relay lacks", r.IPv4Prefix))
		}
	}
	switch {
	case len(subtract(p.Prefix, narrower)) == 0:
	case own == nil:
		all = append(all, fmt.Sprintf("no rule holds these homes' prefixes, as %s does", p.offer))
	default:
		all = append(all, ruleDifferences(own, p.offer)...)
	}
	return all
}

func (c *checker) isRule(told *s46.Rule) bool {
	return slices.ContainsFunc(c.poolsIn(told.IPv6Prefix), func(p pool) bool {
		return len(ruleDifferences(told, p.offer)) == 0
	})
}

// ruleDifferences lets a rule be a part of the relay's, or a wider one, as long as it maps each home alike.
func ruleDifferences(told *s46.Rule, o *offer) []string {
	want := o.Rule
	narrowed := func(r s46.Rule, to netip.Prefix) s46.Rule {
		bits := to.Bits() - r.IPv6Prefix.Bits()
		if !holds(r.IPv6Prefix, to) || bits > min(32-r.IPv4Prefix.Bits(), r.EALength) {
			return r
		}
		r.IPv4Prefix = extend(r.IPv4Prefix, to, r.IPv6Prefix.Bits())
		r.IPv6Prefix = to
		r.EALength -= bits
		return r
	}
	a := narrowed(*told, want.IPv6Prefix)
	b := narrowed(want, told.IPv6Prefix)
	var all []string
	if a.IPv6Prefix != b.IPv6Prefix || a.IPv4Prefix != b.IPv4Prefix || a.EALength != b.EALength {
		all = slices.Concat(differ("rule's IPv6 prefix", told.IPv6Prefix, want.IPv6Prefix),
			differ("rule's IPv4 prefix", told.IPv4Prefix, want.IPv4Prefix),
			differ("EA length", told.EALength, want.EALength))
	}
	psidBits := o.summary.Ports.Length
	if want.IsSent && psidBits > 0 {
		all = append(all, differ("PSID offset", told.Offset, want.Offset)...)
	}
	isInPrefix := want.EALength > 32-want.IPv4Prefix.Bits()
	// Many a config repeats the length of a PSID that the prefix has.
	if isRepeat := isInPrefix && (told.Length == 0 || told.Length == psidBits && told.PSID == 0); !isRepeat {
		all = append(all, differ("PSID", psidText(told.Ports), psidText(want.Ports))...)
	}
	return all
}

func psidText(p s46.Ports) string {
	if p.Length == 0 {
		return "none"
	}
	return fmt.Sprintf("%d of %d bits", p.PSID, p.Length)
}

func bindingDifferences(told, want *s46.Binding) []string {
	if told == nil {
		return []string{"there is no s46-v4v6bind, and the relay has " + want.IPv4.String()}
	}
	all := slices.Concat(differ("IPv4 address", told.IPv4, want.IPv4),
		differ("PSID", psidText(told.Ports), psidText(want.Ports)))
	if all == nil {
		all = differ("home's end of the tunnel", told.Source(), want.Source())
	}
	if want.Length > 0 && told.Length > 0 {
		all = append(all, differ("PSID offset", told.Offset, want.Offset)...)
	}
	return all
}
