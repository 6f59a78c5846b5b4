package convert

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"math"
	"net/netip"

	"softwired/internal/config/bindingfile"
	"softwired/internal/config/model"
	"softwired/internal/subscribers/bindings"
	"softwired/rules"
)

// An ietf is instance data of RFC 8676's module ietf-softwire-br, while it is being converted.
type ietf struct {
	*Result
	tables map[*node]map[int][]rules.Binding // by the binding-table, and then by the offset
	// icmpFilter is the key that had ICMP dropped, if one did.
	icmpFilter *node
}

func readIETF(r *Result, in io.Reader) {
	d := &ietf{Result: r, tables: map[*node]map[int][]rules.Binding{}}
	text := bufio.NewReader(in)
	parse := r.parseSnabb
	switch firstCharacter(text) {
	case '<':
		parse = r.parseXML
	case '{', '[':
		parse = r.parseJSON
	}
	root := parse(text, d.takeEntry)
	instances := cmp.Or(root.find("br-instances"), root)
	for _, n := range cmp.Or(instances.get("binding"), instances).all("bind-instance") {
		d.bindInstance(n)
	}
	for _, n := range instances.get("algorithm").all("algo-instance") {
		d.algoInstance(n)
	}
	if d.icmpFilter != nil && len(r.domains) > len(r.config.Filters) {
		r.note(d.icmpFilter.line, "the filter that drops ICMP holds for every domain; give it this one's destination")
	}
	r.noteUnread(root)
}

func (d *ietf) takeEntry(table, n *node) bool {
	if n.name != "binding-entry" || table.name != "binding-table" {
		return false
	}
	ports := n.get("port-set")
	b := rules.Binding{
		IPv4:       d.address(d.need(n, "binding-ipv4-addr"), 4).As4(),
		BRAddress:  d.address(n.get("br-ipv6-addr"), 6).As16(),
		PSID:       uint16(d.number(d.need(ports, "psid"), 0, math.MaxUint16)),
		PSIDLength: uint8(d.number(d.need(ports, "psid-len"), 0, 16)),
		Line:       int32(n.line),
	}
	b.IPv6 = bindings.AddressIn(d.prefix(d.need(n, "binding-ipv6info"), 6), &b)
	if d.tables[table] == nil {
		d.tables[table] = map[int][]rules.Binding{}
	}
	d.keep(d.tables[table], d.number(ports.get("psid-offset"), 0, 16), b)
	d.noteUnread(n)
	return true
}

func (d *ietf) bindInstance(n *node) {
	const tunnelHeader = 40
	n.ignore("binding-table-versioning", "traffic-stat")
	m := model.Domain{Name: d.need(n, "name").text(), Mode: rules.LW4o6}
	if !d.flag(n.get("enable-hairpinning"), true) {
		m.Hairpin = new(false)
	}
	if mtu := n.get("softwire-payload-mtu"); mtu != nil {
		m.MTU = d.fitMTU(mtu.line, d.number(mtu, 0, math.MaxUint16)+tunnelHeader, minIPv6MTU)
	}
	if mru := n.get("softwire-path-mru"); d.number(mru, 0, math.MaxUint16) > standardMTU {
		longest := max(d.number(mru, 0, math.MaxUint16), model.Or(d.accessPort().MTU, 0))
		d.accessPort().MTU = d.fitMTU(mru.line, longest, minIPv6MTU)
	}
	d.icmpPolicy(&m, n.get("icmp-policy"))
	most := n.get("softwire-num-max")
	table := d.tables[n.get("binding-table")]
	if len(table) == 0 {
		table = map[int][]rules.Binding{0: nil}
	}
	for _, added := range d.addBindings(n.line, m, table) {
		if added.BRAddress.IsUnspecified() {
			added.BRAddress = netip.MustParseAddr("2001:db8::1")
			d.note(n.line, "no entry has a br-ipv6-addr, so br_address is an example; give it the relay's")
		}
		if most != nil {
			added.remarks = append(added.remarks, fmt.Sprintf("softwire-num-max was %d. Here there is room for %d.",
				d.number(most, 0, anyNumber), bindingfile.MaxCount))
		}
	}
}

func (d *ietf) icmpPolicy(m *model.Domain, policy *node) {
	v4, v6 := policy.get("icmpv4-errors"), policy.get("icmpv6-errors")
	sends4, sends6 := d.flag(v4.get("generate-icmpv4-errors"), true), d.flag(v6.get("generate-icmpv6-errors"), true)
	m.ICMPOnDrop = trueOrUnset(sends4 && sends6)
	if sends4 != sends6 {
		d.note(policy.line, "icmp_on_drop is for both families at once, and is off; no dropped packet gets an error")
	}
	if n := v4.get("allow-incoming-icmpv4"); !d.flag(n, true) {
		d.addFilter("incoming-icmp", "internet", "drop", model.Filter{Protocols: []string{"icmp"}})
		d.icmpFilter = n
	}
	if n := v4.get("icmpv4-rate"); n != nil {
		d.noteLoss(n.line,
			"icmpv4-rate is left out, so ICMP errors from the internet are not limited; a [[filter]] can")
	}
	if n := v6.get("icmpv6-rate"); n != nil {
		d.config.Limits.ICMPErrors = new(min(d.number(n, 0, anyNumber), 10_000_000))
	}
}

func (d *ietf) algoInstance(n *node) {
	n.ignore("algo-versioning", "traffic-stat", "forwarding") // a relay forwards by every rule
	if enable := n.get("enable"); !d.flag(enable, true) {
		n.children = nil
		d.note(enable.line, "this instance is turned off, and is left out")
		return
	}
	m := model.Domain{Name: d.need(n, "name").text(), Mode: rules.MAPT}
	// The RFC's own example writes the case of the choice as an element.
	plane := cmp.Or(n.get("encapsulation"), n.get("translation"), n)
	if relay := plane.get("br-ipv6-addr"); relay != nil {
		m.Mode = rules.MAPE
		m.BRAddress = d.address(relay, 6)
	} else {
		m.DMR = d.network(d.need(plane, "dmr-ipv6-prefix"), 6)
	}
	ports := n.get("port-set")
	rule := model.Rule{
		IPv4Prefix: d.network(d.need(n, "rule-ipv4-prefix"), 4),
		IPv6Prefix: d.network(d.need(n, "rule-ipv6-prefix"), 6),
		EALength:   new(d.number(d.need(n, "ea-len"), 0, 48)),
		PSIDOffset: new(d.number(ports.get("psid-offset"), 6, 16)),
	}
	psidBits := *rule.EALength - (32 - rule.IPv4Prefix.Bits())
	psid := d.number(ports.get("psid"), 0, math.MaxUint16)
	length := d.number(ports.get("psid-len"), 0, 16)
	switch {
	case psidBits == 0 && length > 0:
		rule.PSID, rule.PSIDLength = &psid, &length
	case length > 0 && length != psidBits:
		d.note(ports.line, "psid-len %d disagrees with ea-len, which leaves %d bits; ea-len counts, as in RFC 7597",
			length, max(psidBits, 0))
	}
	d.addDomain(n.line, m).addRule(n.line, rule)
}
