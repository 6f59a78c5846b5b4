package plan

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"softwired/internal/tools/provision"
	"softwired/rules"
)

// RelayInsideRules warns of each address of the relay that a rule would also delegate to a subscriber.
func RelayInsideRules(t *rules.Table) (warnings []string) {
	seen := map[netip.Prefix]bool{}
	for i := range t.Domains() {
		d := &t.Domains()[i]
		for _, r := range append(slices.Clip(d.Rules), rules.Rule{}) {
			end := provision.RelayEnd(d, &r)
			if seen[end] || !end.IsValid() {
				continue
			}
			seen[end] = true
			found, _ := t.Delegation(netip.PrefixFrom(end.Addr(), end.Addr().BitLen()))
			for _, s := range found {
				// In 6rd the relay is meant to have a prefix of its own, and a translator's mappings may lie in
				// its dmr.
				if s.Rule > 0 && s.Mode != rules.SIIT && s.Inner.Addr().Is4() {
					warnings = append(warnings,
						fmt.Sprintf("the %s %s of domain %q lies in %s, which rule %d of domain %q delegates to the "+
							"subscriber with %s, PSID %d; give that prefix to nobody, or move the relay",
							endKey(d), strings.TrimSuffix(end.String(), fmt.Sprint("/", end.Addr().BitLen())), d.Name,
							s.Outer, s.Rule, s.Domain, s.InnerAddress, s.Ports.PSID))
				}
			}
		}
	}
	return warnings
}

// Surprises warns of settings that do other than an operator may think.
func Surprises(t *rules.Table) (warnings []string) {
	for i := range t.Domains() {
		d := &t.Domains()[i]
		if rules.IsWellKnown(d.DMR) && !d.AllowPrivate {
			warnings = append(warnings, fmt.Sprintf("domain %q has the well-known prefix %s as its dmr, so packets "+
				"from and to private addresses are dropped (RFC 6052, 3.1); to reach those, "+
				"use a prefix of your own, or set allow_private = true", d.Name, d.DMR))
		}
		is4rd := slices.Contains([]rules.Mode{rules.FourRDT, rules.FourRDE, rules.FourViaSix}, d.Mode)
		lacksLength := func(r rules.Rule) bool { return r.CEPrefixLength == 0 }
		if d.RewriteFragmentIDs && is4rd && slices.ContainsFunc(d.Rules, lacksLength) {
			warnings = append(warnings, fmt.Sprintf("domain %q has rewrite_fragment_ids, but does not know how many "+
				"ports its subscribers have, so a flow may get as few as two identifications; "+
				"give its rules a ce_prefix_length", d.Name))
		}
	}
	return warnings
}

func endKey(d *rules.Domain) string {
	switch {
	case d.DMR.IsValid():
		return "dmr"
	case d.BRAddress.IsValid():
		return "br_address"
	}
	return "aftr_prefix"
}
