package plan

import (
	"cmp"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"softwired/internal/config"
	"softwired/internal/config/model"
	"softwired/internal/tools/provision"
	"softwired/rules"
)

// An original is a domain as a config has it.
type original struct {
	domain model.Domain
	taken  []netip.Prefix // of IPv6, by the whole config

	text  string // of the file
	whole *model.Config
	index int // of the domain
}

// keaComment is Kea's config as plan once put it in a file. It would contradict the new rules.
var keaComment = regexp.MustCompile(`(?m)^\n?# The same rules for Kea, to tell the CEs;.*\n(?:#.*\n)*?# }}(?:\n|\z)`)

// Extend plans rules for more IPv4 prefixes in a config's domain, and leaves those that it has. What the flags
// do not give is as in its last rule.
func Extend(path string, r Request, given func(flag string) bool) (*Plan, error) {
	text, err := config.ReadText(path)
	if err != nil {
		return nil, err
	}
	c, err := config.Parse(path, text) // first as it is, so that a mistake has its own line
	if plain := keaComment.ReplaceAllString(text, ""); err == nil && plain != text {
		text = plain
		c, err = config.Parse(path, text)
	}
	if err != nil {
		return nil, err
	}
	at, err := chooseDomain(c, &r, given)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	d := c.Domains[at]
	old := &original{domain: c.Model.Domains[at], taken: takenIn(c), text: text, whole: c.Model, index: at}
	if err := r.inherit(&d, c.Summaries[at].Rules, given); err != nil {
		return nil, err
	}
	if err := cmp.Or(r.checkNumbers(), r.checkPrefixes()); err != nil {
		return nil, err
	}
	psidBits, err := r.psidBits()
	if err != nil {
		return nil, err
	}
	p := &Plan{Request: r, Share: r.share(psidBits), Domain: d, old: old}
	if err := cmp.Or(p.checkRoom(), checkUnused(c, r.IPv4)); err != nil {
		return nil, err
	}
	p.Domain.Rules = slices.Clone(d.Rules)
	p.allot()
	for _, added := range p.Domain.Rules[len(d.Rules):] {
		if !r.IPv6.Contains(added.IPv6Prefix.Addr()) {
			return nil, fmt.Errorf("%s has no free /%d for %s; give another prefix with --ipv6",
				r.IPv6, added.IPv6Prefix.Bits(), added.IPv4Prefix)
		}
	}
	_, err = rules.Build([]rules.Domain{p.Domain})
	return p, err
}

func chooseDomain(c *config.Config, r *Request, given func(string) bool) (int, error) {
	var names []string
	var found []int
	for i, d := range c.Domains {
		if kind := (Request{Mode: d.Mode}); kind.isMAP() || kind.isDIVI() || kind.is4rd() {
			names = append(names, fmt.Sprintf("%q", d.Name))
			if len(d.Rules) > 0 && (!given("name") || d.Name == r.Name) {
				found = append(found, i)
			}
		}
	}
	switch {
	case len(names) == 0:
		return 0, fmt.Errorf("it has no domain of a mode that can be planned; add the rule or pool by hand")
	case len(found) != 1:
		return 0, fmt.Errorf("say which domain to extend, with --name %s", strings.Join(names, " or "))
	}
	return found[0], nil
}

func (r *Request) inherit(d *rules.Domain, summaries []rules.RuleSummary, given func(string) bool) error {
	for _, flag := range []string{"dmr", "br-address", "mode"} {
		if given(flag) && (flag != "mode" || r.Mode != d.Mode) {
			return fmt.Errorf("--%s would change the domain for those who are in it; "+
				"remove that, or plan a new domain without --extend", flag)
		}
	}
	last := d.Rules[len(d.Rules)-1]
	summary := summaries[len(summaries)-1]
	r.Name, r.Mode = d.Name, d.Mode
	for flag, field := range map[string][2]*int{
		"delegated-length": {&r.DelegatedLength, new(summary.Outer.Bits() + summary.EALength)},
		"psid-offset":      {&r.PSIDOffset, &last.PSIDOffset},
		"suffix":           {&r.Suffix, &last.Suffix}, "suffix-length": {&r.SuffixLength, &last.SuffixLength},
	} {
		if !given(flag) {
			*field[0] = *field[1]
		}
	}
	if !given("subscribers") && !given("ports") {
		r.Subscribers = int(r.Addresses() << summary.Ports.Length)
		if r.isDIVI() && !given("contiguous-ports") {
			r.ContiguousPorts = last.ContiguousPorts
		}
	}
	if len(r.AFTRPrefixes) == 0 && !d.AFTRPrefix.IsValid() && last.AFTRPrefix.IsValid() {
		r.AFTRPrefixes = []netip.Prefix{last.AFTRPrefix}
	}
	if len(r.AFTRPrefixes) == 1 {
		r.AFTRPrefixes = slices.Repeat(r.AFTRPrefixes, len(r.IPv4))
	}
	if !r.IPv6.IsValid() {
		const shortest = 19 // that an ISP is likely to have
		r.IPv6 = spaceOf(d)
		if r.IPv6.Bits() < shortest {
			return fmt.Errorf("the config does not show which IPv6 addresses are yours to delegate; " +
				"give that prefix with --ipv6")
		}
	}
	return nil
}

// spaceOf returns the longest prefix that holds a domain's rules and the relay, which for a plan is the one
// that it was given.
func spaceOf(d *rules.Domain) netip.Prefix {
	space := d.Rules[0].IPv6Prefix
	for _, r := range d.Rules {
		space = provision.Covering(provision.Covering(space, r.IPv6Prefix), provision.RelayEnd(d, &r))
	}
	return space
}

func takenIn(c *config.Config) []netip.Prefix {
	_, taken := c.Table.Prefixes()
	for _, s := range c.Summaries {
		for _, r := range s.Rules {
			taken = append(taken, r.Inner, r.Outer)
		}
	}
	for _, l := range c.Links {
		taken = append(taken, netip.PrefixFrom(l.IPv6, l.IPv6Length).Masked())
	}
	return slices.DeleteFunc(taken, func(p netip.Prefix) bool { return !p.Addr().Is6() })
}

func checkUnused(c *config.Config, wanted []netip.Prefix) error {
	used, _ := c.Table.Prefixes()
	for _, p := range wanted {
		if at := slices.IndexFunc(used, p.Overlaps); at >= 0 {
			return fmt.Errorf("--ipv4 %s overlaps %s, which %s gives out already; name only the new prefixes",
				p, used[at], c.Path)
		}
	}
	return nil
}

// take returns the first free prefix of p's length, from p on.
func (o *original) take(p netip.Prefix) netip.Prefix {
	slices.SortFunc(o.taken, netip.Prefix.Compare)
	for _, taken := range o.taken {
		if taken.Overlaps(p) {
			p = netip.PrefixFrom(last64(netip.PrefixFrom(p.Addr(), min(p.Bits(), taken.Bits())).Masked(), 1), p.Bits())
		}
	}
	o.taken = append(o.taken, p)
	return p
}
