package monitor

import (
	"cmp"
	"time"

	"softwired/internal/api"
	"softwired/pktio"
	"softwired/rules"
)

// Mappings returns those of the running config.
func (m *Monitor) Mappings() api.Mappings {
	c := m.Snapshots.State().Config
	all := api.Mappings{Started: m.Started.UTC().Truncate(time.Second), Domains: []api.Mapping{}}
	for i := range c.Domains {
		d := &c.Domains[i]
		mapping := api.Mapping{
			Name: d.Name, Mode: string(d.Mode), DMR: d.DMR, BRAddress: d.BRAddress, PSIDOffset: d.PSIDOffset,
			MTU: cmp.Or(d.MTU, c.MTU(pktio.Access)), LinkMTU: c.MTU(pktio.Access),
			Hairpin: !d.NoHairpin, ICMPOnDrop: d.ICMPOnDrop,
		}
		if d.Mode == rules.MAPT || d.Mode == rules.MAPE {
			mapping.Rules = rulesOf(d)
		}
		all.Domains = append(all.Domains, mapping)
	}
	return all
}

func rulesOf(d *rules.Domain) (all []api.MappingRule) {
	for _, r := range d.Rules {
		all = append(all, api.MappingRule{
			IPv4Prefix: r.IPv4Prefix, IPv6Prefix: r.IPv6Prefix, EALength: r.EALength, PSIDOffset: r.PSIDOffset,
			PSID: r.PSID, PSIDLength: max(r.PSIDLength, r.EALength+r.IPv4Prefix.Bits()-32),
		})
	}
	return all
}
