package convert

import (
	"bufio"
	"cmp"
	"io"
	"net/netip"
	"path"
	"slices"
	"strings"

	"softwired/internal/config/model"
	"softwired/rules"
)

// readJool takes the JSON of an instance, or commands, which it first turns into the same tree.
func readJool(r *Result, in io.Reader) {
	text := bufio.NewReader(in)
	script := &joolScript{Result: r, isRemoved: map[joolKey]bool{}}
	if firstCharacter(text) == '{' {
		instance := r.parseJSON(text, func(_, n *node) bool { return n.name == "comment" })
		script.instances = []joolInstance{{node: instance}}
		r.checkStateless(instance)
	} else {
		r.runShell(r.readScript(text), joolPrograms, script.command)
	}
	for _, instance := range script.instances {
		r.joolInstance(instance.node)
		r.noteUnread(instance.node)
	}
}

// The keys that only one kind of instance has. A file of JSON does not say which it is.
var (
	statefulKeys = strings.Fields(`pool4 bib address-dependent-filtering drop-icmpv6-info drop-externally-initiated-tcp
		udp-timeout tcp-est-timeout tcp-trans-timeout icmp-timeout maximum-simultaneous-opens f-args logging-bib
		source-icmpv6-errors-better logging-session handle-rst-during-fin-rcv ss-enabled ss-flush-asap`)
	statelessKeys = strings.Fields(`eamt fmrt denylist4 blacklist4 amend-udp-checksum-zero eam-hairpin-mode dmr
		randomize-rfc6791-addresses rfc6791v4-prefix rfc6791v6-prefix map-t-type`)
)

func (r *Result) checkStateless(n *node) {
	has := func(key string) bool { return n.has(key) || n.get("global").has(key) }
	isStateless := slices.ContainsFunc(statelessKeys, has) || strings.Contains(path.Base(r.source), "siit")
	switch {
	case slices.ContainsFunc(statefulKeys, has), !isStateless && path.Base(r.source) == "jool.conf":
		r.fail(n.line, "this is a stateful NAT64, which has no counterpart here; convert only SIIT and MAP-T")
	case !isStateless:
		r.note(n.line, `this is taken for SIIT; if jool read it, and not jool_siit, it is a stateful NAT64, `+
			`which this relay cannot replace`)
	}
}

func (r *Result) joolInstance(n *node) {
	global := n.get("global")
	n.ignore("framework")
	kind := global.get("map-t-type")
	if strings.EqualFold(kind.text(), "CE") {
		r.fail(kind.line, "this is a CE; convert its border relay's config, and see softwired ce for this end")
		return
	}
	d := r.addDomain(n.line, model.Domain{Name: n.get("instance").text(), Mode: rules.SIIT})
	d.DMR = r.network(cmp.Or(global.get("pool6"), global.get("dmr")), 6)
	if kind != nil || n.get("fmrt") != nil || global.get("dmr") != nil {
		d.Mode = rules.MAPT
		d.LowestIPv6MTU = new(minIPv6MTU)
	}
	for _, entry := range slices.Concat(n.all("eamt"), n.all("fmrt")) {
		rule := model.Rule{
			IPv4Prefix: r.network(r.need(entry, "ipv4 prefix"), 4),
			IPv6Prefix: r.network(r.need(entry, "ipv6 prefix"), 6),
		}
		if d.Mode == rules.MAPT {
			rule.EALength = new(r.number(r.need(entry, "ea-bits length"), 0, 48))
			rule.PSIDOffset = new(r.number(entry.get("a"), 6, 16))
		}
		d.addRule(entry.line, rule)
	}
	r.joolGlobals(d, global)
	r.joolDenylist(d, slices.Concat(n.all("denylist4"), n.all("blacklist4")))
}

func (r *Result) joolGlobals(d *domain, global *node) {
	global.ignore("logging-debug", "trace")
	if n := global.get("lowest-ipv6-mtu"); n != nil {
		d.LowestIPv6MTU = r.fitMTU(n.line, r.number(n, 0, anyNumber), minIPv6MTU)
	}
	if r.flag(global.get("zeroize-traffic-class"), false) {
		d.DSCP = new(0)
	}
	if strings.EqualFold(global.get("eam-hairpin-mode").text(), "off") {
		d.Hairpin = new(false)
	}
	global.ignore("tos", "randomize-rfc6791-addresses")
	if n := global.get("override-tos"); r.flag(n, false) {
		r.note(n.line, "override-tos is left out; IPv4 packets now get the traffic class that they had in IPv6")
	}
	if n := global.get("manually-enabled"); !r.flag(n, true) {
		r.noteLoss(n.line, "this instance was turned off, and its domain is on; remove it, if it is not wanted")
	}
	if n := global.get("amend-udp-checksum-zero"); !r.flag(n, true) {
		r.note(n.line, "UDP with no checksum was dropped, and is now given one")
	}
	if n := global.get("rfc6791v6-prefix"); n != nil {
		r.note(n.line, "rfc6791v6-prefix is left out; an ICMP error's source is now always translated as any other")
	}
	if n := global.get("rfc6791v4-prefix"); n != nil {
		pool := r.network(n, 4)
		d.ICMPSource = pool.Addr()
		if !pool.IsSingleIP() {
			r.note(n.line, "icmp_source is one address, so errors now come only from %s", pool.Addr())
		}
	}
	var plateaus []string
	given := global.all("mtu-plateaus")
	for _, n := range given {
		plateaus = append(plateaus, strings.ReplaceAll(n.value, " ", ""))
	}
	if len(given) > 0 && strings.Join(plateaus, ",") != "65535,32000,17914,8166,4352,2002,1492,1006,508,296,68" {
		r.note(given[0].line, "mtu-plateaus cannot be set; those of RFC 1191 are now used")
	}
}

// joolDenylist converts the IPv4 addresses that the DMR must not stand for. An explicit mapping goes before it.
func (r *Result) joolDenylist(d *domain, entries []*node) {
	var denied []netip.Prefix
	for _, n := range entries {
		p := r.network(n, 4)
		if slices.ContainsFunc(d.Rules, func(rule model.Rule) bool { return rule.IPv4Prefix.Overlaps(p) }) {
			r.noteLoss(n.line, "%s overlaps a mapping, and is left out of the denylist; all of it is now translated", p)
		} else {
			denied = append(denied, p)
		}
	}
	if len(denied) > 0 {
		r.addFilter("denylist4-source", "", "drop", model.Filter{Source: denied})
		r.addFilter("denylist4-destination", "", "drop", model.Filter{Destination: denied})
	}
}
