package plan

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/netip"
	"strings"

	"softwired/rules"
)

// Kea returns a config for kea-dhcp6 that delegates the plan's prefixes and sends each CE its rule
// (RFC 7598). Kea puts one rule in a container, so each rule has a pool of its own. The server finds
// the subnet by the interface, if one is named, or else by the link address of a DHCPv6 relay.
func (p *Plan) Kea(subnet netip.Prefix, iface string) string {
	var pools []string
	table, _ := rules.Build([]rules.Domain{p.Domain}) // it was built before
	all := table.Summaries()[0].Rules
	for i, r := range all {
		pools = append(pools, fmt.Sprintf(`      {
        "prefix": "%s", "prefix-len": %d, "delegated-len": %d,
        "option-data": [
          %s
        ]
      }`, r.Outer.Addr(), r.Outer.Bits(), r.Outer.Bits()+r.EALength, strings.Join(p.options(&p.Domain.Rules[i], &r), ",\n          ")))
	}
	var listen, selector string
	if iface != "" {
		quoted, _ := json.Marshal(iface)
		listen, selector = string(quoted), fmt.Sprintf(` "interface": %s,`, quoted)
	}
	return fmt.Sprintf(`{"Dhcp6": {
  "interfaces-config": {"interfaces": [%s]},
  "subnet6": [{
    "id": 1, "subnet": "%s",%s
    "pd-pools": [
%s
    ]
  }]
}}
`, cmp.Or(listen, `"*"`), cmp.Or(subnet, p.IPv6), selector, strings.Join(pools, ",\n"))
}

func (p *Plan) options(r *rules.Rule, s *rules.RuleSummary) []string {
	const forwarding = 1 // the flag that lets CEs reach each other directly
	container, relay, end := "s46-cont-mape", "s46-br", relayEnd(&p.Domain, r).Addr().String()
	if p.Mode.Translates() {
		container, relay, end = "s46-cont-mapt", "s46-dmr", relayEnd(&p.Domain, r).String()
	}
	option := func(space, name, data string) string {
		return fmt.Sprintf(`{"space": "%s-options", "name": %q, "data": %q}`, space, name, data)
	}
	options := []string{
		fmt.Sprintf(`{"name": %q}`, container),
		option(container, relay, end),
		option(container, "s46-rule", fmt.Sprintf("%d, %d, %d, %s, %s",
			forwarding, s.EALength, r.IPv4Prefix.Bits(), r.IPv4Prefix.Addr(), r.IPv6Prefix)),
	}
	// The PSID itself is in the prefix. Its length is sent only to dIVI-pd, which reads R from it.
	switch {
	case p.isMAP():
		options = append(options, option("s46-rule", "s46-portparams", fmt.Sprintf("%d, %d/%d", r.PSIDOffset, r.PSID, r.PSIDLength)))
	case p.isDIVI():
		options = append(options, option("s46-rule", "s46-portparams", fmt.Sprintf("%d, 0/%d", s.Ports.Offset, s.Ports.Length)))
	}
	return options
}
