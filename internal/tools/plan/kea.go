package plan

import (
	"cmp"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"softwired/rules"
)

// Kea returns a config for kea-dhcp6 that delegates the plan's prefixes and tells each CE the rules (RFC 7598). The
// server finds the subnet by the interface, if one is named, or else by the link address of a DHCPv6 relay.
func (p *Plan) Kea(subnet netip.Prefix, iface string) string {
	listen, selector := `"*"`, ""
	if iface != "" {
		quoted, _ := json.Marshal(iface)
		listen = string(quoted)
		selector = fmt.Sprintf(` "interface": %s,`, quoted)
	}
	if p.Mode == rules.SixRD {
		return p.kea6RD(subnet, listen, selector)
	}
	table, _ := rules.Build([]rules.Domain{p.Domain}) // it was built before
	all := table.Summaries()[0].Rules
	d := &p.Domain
	oneRelay := !slices.ContainsFunc(d.Rules, func(r rules.Rule) bool {
		return relayEnd(d, &r) != relayEnd(d, &d.Rules[0])
	})
	var pools []string
	var forAll string
	for i, r := range all {
		pool := fmt.Sprintf(`"prefix": "%s", "prefix-len": %d, "delegated-len": %d`,
			r.Outer.Addr(), r.Outer.Bits(), r.Outer.Bits()+r.EALength)
		switch {
		case len(all) == 1:
			pool += fmt.Sprintf(",\n        \"option-data\": [\n          %s\n        ]",
				strings.Join(p.options(&d.Rules[i], &r), ",\n          "))
		case !oneRelay:
			pool += ",\n        " + p.container(all, i)
		case i == 0:
			forAll = "\n    " + p.container(all, i) + ","
		}
		pools = append(pools, "      {\n        "+pool+"\n      }")
	}
	return fmt.Sprintf(`{"Dhcp6": {
  "interfaces-config": {"interfaces": [%s]},
  "subnet6": [{
    "id": 1, "subnet": "%s",%s%s
    "pd-pools": [
%s
    ]
  }]
}}
`, listen, cmp.Or(subnet, p.IPv6), selector, forAll, strings.Join(pools, ",\n"))
}

// MaxRules is how many each CE must be able to know (section 5.1 of the 4rd draft).
const MaxRules = 1000

const forwarding = 1 // the flag that lets CEs reach each other directly

// container returns the option that has every rule, and the relay of one of them. It is in hex, since Kea's
// own notation has room for only one rule.
func (p *Plan) container(all []rules.RuleSummary, own int) string {
	const ruleCode, brCode, dmrCode, portsCode = 89, 90, 91, 93
	option := func(code byte, value ...[]byte) []byte {
		joined := slices.Concat(value...)
		return append(binary.BigEndian.AppendUint16([]byte{0, code}, uint16(len(joined))), joined...)
	}
	prefix := func(p netip.Prefix) []byte {
		return append([]byte{byte(p.Bits())}, p.Addr().AsSlice()[:(p.Bits()+7)/8]...)
	}
	end := relayEnd(&p.Domain, &p.Domain.Rules[own])
	name := "s46-cont-mape"
	data := option(brCode, end.Addr().AsSlice())
	if p.Mode.Translates() {
		data = option(dmrCode, prefix(end))
		name = "s46-cont-mapt"
	}
	for i, s := range all {
		var ports []byte
		if offset, length, psid, sent := p.portParameters(&p.Domain.Rules[i], &s); sent {
			ports = option(portsCode,
				binary.BigEndian.AppendUint16([]byte{byte(offset), byte(length)}, uint16(psid<<(16-length))))
		}
		data = append(data, option(ruleCode, []byte{forwarding, byte(s.EALength), byte(s.Inner.Bits())},
			s.Inner.Addr().AsSlice(), prefix(s.Outer), ports)...)
	}
	return fmt.Sprintf(`"option-data": [{"name": %q, "comment": "the relay %s, `+
		`and an s46-rule for each of the %d pools", "csv-format": false, "data": "%X"}]`, name, end, len(all), data)
}

// portParameters returns a rule's, if it has any. The PSID is mostly in the prefix.
// Its length is sent to dIVI-pd, which reads R from it.
func (p *Plan) portParameters(r *rules.Rule, s *rules.RuleSummary) (offset, length, psid int, sent bool) {
	if p.isDIVI() {
		return s.Ports.Offset, s.Ports.Length, 0, true
	}
	return r.PSIDOffset, r.PSIDLength, r.PSID, p.isMAP()
}

func (p *Plan) options(r *rules.Rule, s *rules.RuleSummary) []string {
	container := "s46-cont-mape"
	relay := "s46-br"
	end := relayEnd(&p.Domain, r).Addr().String()
	if p.Mode.Translates() {
		container = "s46-cont-mapt"
		relay = "s46-dmr"
		end = relayEnd(&p.Domain, r).String()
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
	if offset, length, psid, sent := p.portParameters(r, s); sent {
		options = append(options, option("s46-rule", "s46-portparams", fmt.Sprintf("%d, %d/%d", offset, psid, length)))
	}
	return options
}
