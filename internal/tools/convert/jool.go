package convert

import (
	"bufio"
	"cmp"
	"io"
	"math"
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
	script := &joolScript{Result: r}
	if firstCharacter(text) == '{' {
		script.instances = []*node{r.parseJSON(text, func(_, n *node) bool { return n.name == "comment" })}
	} else {
		r.eachCommand(text, script.command)
	}
	for _, instance := range script.instances {
		r.joolInstance(instance)
		r.noteUnread(instance)
	}
}

func (r *Result) joolInstance(n *node) {
	global := n.get("global")
	n.ignore("framework")
	kind := global.get("map-t-type")
	if n.get("pool4") != nil || n.get("bib") != nil || global.get("tcp-est-timeout") != nil {
		r.fail(n.line, "this is a stateful NAT64, which has no counterpart here; convert only SIIT and MAP-T")
		return
	}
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
		d.LowestIPv6MTU = r.fitMTU(n.line, r.number(n, 0, math.MaxInt32), minIPv6MTU)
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

type joolScript struct {
	*Result
	instances []*node
}

// joolOptions takes the options out of a command. Those that have no value get an empty one.
func joolOptions(words []string) (options map[string]string, rest []string) {
	options = map[string]string{}
	for i := 0; i < len(words); i++ {
		name, value, hasValue := strings.Cut(words[i], "=")
		if !strings.HasPrefix(name, "-") {
			rest = append(rest, words[i])
			continue
		}
		name = cmp.Or(map[string]string{"-i": "--instance", "-6": "--pool6"}[name], name)
		if !hasValue && i+1 < len(words) && slices.Contains([]string{"--instance", "--pool6", "--dmr"}, name) {
			i++
			value = words[i]
		}
		options[strings.TrimLeft(name, "-")] = value
	}
	return options, rest
}

func (s *joolScript) command(line int, words []string) {
	program := path.Base(words[0])
	options, rest := joolOptions(words[1:])
	switch {
	case program == "modprobe" && len(rest) == 1 || program == "set":
		return
	case program == "{":
		s.fail(line, "JSON starts here; remove what stands before it")
		return
	case program == "jool":
		s.note(line, "a stateful NAT64 has no counterpart here, so its traffic is not translated")
		return
	case program != "jool_siit" && program != "jool_mapt" || len(rest) < 2:
		s.note(line, "%.80q is no setting of Jool's, and has no effect", strings.Join(words, " "))
		return
	}
	verb := strings.ToLower(rest[0] + " " + rest[1])
	rest = rest[2:]
	if verb == "instance add" && len(rest) > 0 {
		options["instance"] = rest[0]
	}
	if !strings.HasSuffix(verb, " display") && !s.change(line, s.instance(line, program, options), verb, rest) {
		s.note(line, "%.80q is not carried out; make that change in the config", strings.Join(words, " "))
	}
}

// instance finds or adds the one that a command is for, and sets any prefix among the options.
func (s *joolScript) instance(line int, program string, options map[string]string) *node {
	name := cmp.Or(options["instance"], "default")
	at := slices.IndexFunc(s.instances, func(n *node) bool {
		return n.value == program && n.get("instance").value == name
	})
	if at < 0 {
		at = len(s.instances)
		n := &node{name: "instance", value: program, line: line}
		n.add(line, "instance", name)
		global := n.add(line, "global", "")
		if program == "jool_mapt" {
			global.add(line, "map-t-type", "BR")
		}
		s.instances = append(s.instances, n)
	}
	for _, key := range []string{"pool6", "dmr"} {
		if value, isGiven := options[key]; isGiven {
			setGlobal(s.instances[at], line, key, value)
		}
	}
	return s.instances[at]
}

func setGlobal(instance *node, line int, key, value string) {
	global := instance.get("global")
	global.children = slices.DeleteFunc(global.children, func(n *node) bool { return n.name == key })
	if value != "null" {
		global.add(line, key, value)
	}
}

// change reports whether it knows the verb.
func (s *joolScript) change(line int, instance *node, verb string, arguments []string) bool {
	table, action, _ := strings.Cut(verb, " ")
	switch {
	case verb == "instance add":
	case verb == "global update" && len(arguments) >= 2:
		setGlobal(instance, line, strings.ToLower(arguments[0]), strings.Join(arguments[1:], " "))
	case action == "flush" && table != "instance":
		instance.children = slices.DeleteFunc(instance.children, func(n *node) bool { return n.name == table })
	case (verb == "denylist4 add" || verb == "blacklist4 add") && len(arguments) == 1:
		instance.add(line, table, arguments[0])
	case verb == "eamt add" || verb == "fmrt add":
		entry := instance.add(line, table, "")
		numbers := []string{"ea-bits length", "a"}
		for _, argument := range arguments {
			switch {
			case strings.Contains(argument, ":"):
				entry.add(line, "ipv6 prefix", argument)
			case strings.Contains(argument, ".") || len(numbers) == 0:
				entry.add(line, "ipv4 prefix", argument)
			default:
				entry.add(line, numbers[0], argument)
				numbers = numbers[1:]
			}
		}
	default:
		return false
	}
	return true
}
