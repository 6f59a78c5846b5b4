package convert

import (
	"bufio"
	"cmp"
	"io"
	"math"
	"net/netip"
	"regexp"

	"softwired/internal/config/model"
	"softwired/relay"
	"softwired/rules"
)

const olderSnabb = "this is the format of an older Snabb; update it with snabb lwaftr migrate-configuration first"

// A snabb is an lwAFTR's config, of the module snabb-softwire-v3, while it is being converted.
type snabb struct {
	*Result
	external, internal *node
	softwires          map[int][]rules.Binding // by their offset
	domain             model.Domain
}

// startsAsIETF matches what snabb config get prints in the schema of RFC 8676.
var startsAsIETF = regexp.MustCompile(`(?m)^\s*(br-instances|bind-instance) *\{`)

func readSnabb(r *Result, in io.Reader) {
	text := bufio.NewReader(in)
	if start, _ := text.Peek(text.Size()); startsAsIETF.Match(start) {
		readIETF(r, text)
		return
	}
	s := &snabb{Result: r, softwires: map[int][]rules.Binding{}}
	root := r.parseSnabb(text, s.takeSoftwire)
	config := root.get("softwire-config")
	if config == nil && root.has("binding-table") {
		config = root // as snabb config get prints /softwire-config
	}
	if config == nil {
		r.noteUnread(root)
		return
	}
	s.external = config.get("external-interface")
	s.internal = config.get("internal-interface")
	s.domain = model.Domain{Name: config.get("name").text(), Mode: rules.LW4o6}
	if !r.flag(s.internal.get("hairpinning"), true) {
		s.domain.Hairpin = new(false)
	}
	table := config.get("binding-table")
	table.ignore("version")
	s.links(config.all("instance"))
	s.icmp()
	s.reassembly()
	s.filters()
	if label := s.internal.get("flow-label"); r.number(label, 0, anyNumber) != 0 {
		r.note(label.line,
			"there is no fixed flow-label; packets now have the label 0, or a hash with flow_label = true")
	}
	if len(s.softwires) > 0 {
		r.addBindings(cmp.Or(table, config).line, s.domain, s.softwires)
	} else {
		s.domain.BRAddress = netip.MustParseAddr("2001:db8::1")
		r.addDomain(config.line, s.domain)
		r.note(config.line, "no softwire names a br-address, so br_address is an example; give it the relay's")
	}
	r.noteUnread(root)
}

func (s *snabb) takeSoftwire(parent, n *node) bool {
	if n.name == "psid-map" {
		s.fail(n.line, olderSnabb)
	}
	if n.name != "softwire" || parent.name != "binding-table" {
		return false
	}
	ports := s.need(n, "port-set")
	reserved := ports.get("reserved-ports-bit-count")
	offset := s.number(reserved, 0, 16)
	n.ignore("padding")
	b := rules.Binding{
		IPv4:       s.address(s.need(n, "ipv4"), 4).As4(),
		IPv6:       s.address(s.need(n, "b4-ipv6"), 6).As16(),
		BRAddress:  s.address(s.need(n, "br-address"), 6).As16(),
		PSID:       uint16(s.number(s.need(n, "psid"), 0, math.MaxUint16)),
		PSIDLength: uint8(s.number(s.need(ports, "psid-length"), 0, 16)),
		Line:       int32(n.line),
	}
	s.noteUnread(n)
	switch {
	case int(b.PSID)>>b.PSIDLength != 0:
		s.note(n.line, "this psid does not fit its psid-length, so Snabb gave it no packet either; it is left out")
		return true
	case offset > 0 && b.PSIDLength == 0:
		s.noteLoss(reserved.line, "a whole address has no reserved ports here, so its lowest ports now pass")
	case offset > 0 && offset != 8:
		s.note(reserved.line, "reserved-ports-bit-count %d had Snabb drop the ports below %d; "+
			"now those below %d are dropped, as RFC 7597 has it", offset, 1<<offset, 1<<(16-offset))
	}
	s.keep(s.softwires, offset, b)
	return true
}

func (s *snabb) links(instances []*node) {
	const externalMTU, leastIPv4MTU = 1460, 68
	internet := &model.Link{}
	access := s.accessPort()
	s.config.Ports.Internet = internet
	internet.MTU = s.mtu(s.external, externalMTU, leastIPv4MTU)
	access.MTU = s.mtu(s.internal, standardMTU, minIPv6MTU)
	access.VLAN = s.vlan(s.internal)
	for i, instance := range instances {
		for j, queue := range instance.all("queue") {
			queue.ignore("id")
			if i+j > 0 {
				queue.children = nil
				s.note(queue.line, "only the first queue becomes the links, so this one's addresses are not answered; "+
					"add a [[link]] for each further device, and name a core in lcores for each queue")
				continue
			}
			s.link(internet, queue.get("external-interface"), 4)
			s.link(access, queue.get("internal-interface"), 6)
		}
		if i > 0 {
			instance.ignore("device", "external-device")
			continue
		}
		device, external := instance.get("device"), instance.get("external-device")
		if external == nil && device != nil && model.Or(internet.VLAN, 0) == model.Or(access.VLAN, 0) {
			s.note(device.line, "one device, %.40q, served both sides with no VLANs between them, and is left out; "+
				"give each port a device, or join the two in one [[link]]", device.value)
			continue
		}
		access.Device = s.device(device)
		internet.Device = s.device(cmp.Or(external, device))
	}
}

func (s *snabb) mtu(side *node, usual, least int) *int {
	given := side.get("mtu")
	mtu := s.number(given, usual, math.MaxUint16)
	if mru := side.get("mru"); mru != nil && s.number(mru, 0, math.MaxUint16) > max(mtu, standardMTU) {
		s.note(mru.line, "there is no mru apart from the mtu, so a frame that is longer than that may now be lost")
	}
	return s.fitMTU(cmp.Or(given, &node{}).line, mtu, least)
}

func (s *snabb) vlan(side *node) *int {
	given := side.get("vlan-tag")
	tag := s.number(given, 0, 4095)
	if given != nil && (tag == 0 || tag == 4095) {
		s.note(given.line, "vlan-tag %d is reserved, so the link is now untagged", tag)
	}
	if tag == 0 || tag == 4095 {
		return nil
	}
	return &tag
}

func (s *snabb) link(l *model.Link, side *node, version int) {
	if side == nil {
		return
	}
	l.MAC = s.mac(side.get("mac"))
	l.VLAN = cmp.Or(s.vlan(side), l.VLAN)
	hop := side.get("next-hop")
	l.GatewayMAC = s.mac(hop.get("mac"))
	hop.ignore("resolved-mac")
	// Snabb knows no subnet. An address with no neighbours can have any gateway.
	own := single(s.address(s.need(side, "ip"), version))
	var gateways []netip.Addr
	if gateway := hop.get("ip"); gateway != nil {
		gateways = append(gateways, s.address(gateway, version))
	}
	if version == 4 {
		l.IPv4, l.IPv4Gateways = own, gateways
	} else {
		l.IPv6, l.IPv6Gateways = own, gateways
	}
}

var pciAddress = regexp.MustCompile(`^([[:xdigit:]]{4}:)?([[:xdigit:]]{2}:[[:xdigit:]]{2}\.[0-7])$`)

func (s *snabb) device(n *node) string {
	if parts := pciAddress.FindStringSubmatch(n.text()); parts != nil {
		return cmp.Or(parts[1], "0000:") + parts[2]
	}
	if n != nil {
		s.note(n.line, "the device %.40q is no PCI address, and is left out; give the port its device", n.value)
	}
	return ""
}

func (s *snabb) icmp() {
	const usualRate = 100
	external, internal := s.external.get("generate-icmp-errors"), s.internal.get("generate-icmp-errors")
	sends4, sends6 := s.flag(external, true), s.flag(internal, true)
	rate := 0
	for _, side := range []*node{s.external, s.internal} {
		limit := side.get("error-rate-limiting")
		packets := s.number(limit.get("packets"), 2*usualRate, anyNumber)
		period := max(s.number(limit.get("period"), 2, anyNumber), 1)
		rate = max(rate, int(min(math.Ceil(float64(packets)/float64(period)), 10_000_000)))
	}
	switch {
	case !sends4 && sends6:
		s.note(external.line, "errors cannot be silenced for IPv4 alone, so spoofed packets now get no ICMPv6 error")
	case sends4 && !sends6:
		s.note(internal.line, "errors cannot be silenced for IPv6 alone, so spoofed packets now get an ICMPv6 error")
	}
	if sends4 {
		s.domain.ICMPOnDrop = new(true)
		s.config.Limits.ICMPErrorsEach = &rate
	} else {
		rate = 0 // not even "too big"
	}
	s.config.Limits.ICMPErrors = &rate
	if !s.flag(s.external.get("allow-incoming-icmp"), true) {
		s.addFilter("incoming-icmp", "internet", "drop", model.Filter{Protocols: []string{"icmp"}})
	}
	if !s.flag(s.internal.get("allow-incoming-icmp"), true) {
		s.domain.TunnelErrors = new(false)
	}
}

func (s *snabb) reassembly() {
	const fewest, mostFragments = 64, 192
	for _, side := range []*node{s.external, s.internal} {
		limits := side.get("reassembly")
		if n := limits.get("max-fragments-per-packet"); n != nil {
			s.note(n.line, "max-fragments-per-packet %d cannot be set; a datagram may now have up to %d fragments",
				s.number(n, 0, anyNumber), mostFragments)
		}
		n := limits.get("max-packets")
		if n == nil {
			continue
		}
		wanted := s.number(n, 0, anyNumber)
		count := min(max(wanted, fewest), relay.MaxDatagrams)
		if count != wanted {
			s.note(n.line, "max-packets %d is out of range; each worker now remembers %d datagrams", wanted, count)
		}
		s.config.Limits.FragmentDatagrams = new(max(count, model.Or(s.config.Limits.FragmentDatagrams, 0)))
	}
}

// filters converts the four that say which packets may pass. Those of the access side come first, since they
// can only drop, and a filter that accepts is the last that a packet meets.
func (s *snabb) filters() {
	s.tunnelFilter(s.internal.get("ingress-filter"), "access")
	s.tunnelFilter(s.internal.get("egress-filter"), "internet")
	s.ipv4Filter(s.external.get("ingress-filter"), "internet")
	s.ipv4Filter(s.external.get("egress-filter"), "access")
}

func (s *snabb) unconverted(n *node) {
	s.noteLoss(n.line, "the %s %.100q is not a plain one, and is left out; what it dropped now passes, "+
		"unless you add a [[filter]]", n.name, n.value)
}

func (s *snabb) ipv4Filter(n *node, side string) {
	if n == nil {
		return
	}
	dropped, accepted, ok := convertPflang(n.value, 4)
	if !ok {
		s.unconverted(n)
		return
	}
	for _, f := range dropped {
		s.addFilter(n.name, side, "drop", f)
	}
	if takesAll(accepted) {
		return
	}
	for _, f := range accepted {
		s.addFilter(n.name, side, "accept", f)
	}
	s.addFilter(n.name, side, "drop", model.Filter{})
}

// tunnelFilter converts one that sees the tunnel's header, which a [[filter]] does not.
func (s *snabb) tunnelFilter(n *node, side string) {
	if n == nil {
		return
	}
	dropped, accepted, ok := convertPflang(n.value, 6)
	var sources []netip.Prefix
	for _, f := range accepted {
		sources = append(sources, f.Source...)
		ok = ok && (takesAll(accepted) || side == "access" && model.FirstOther(&f, []string{"source"}) == "")
	}
	switch {
	case !ok || len(dropped) > 0:
		s.unconverted(n)
	case len(accepted) == 0:
		s.addFilter("internal-"+n.name, side, "drop", model.Filter{})
	case !takesAll(accepted):
		s.domain.AllowedSources = sources
	}
}
