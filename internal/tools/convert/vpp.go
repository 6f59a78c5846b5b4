package convert

import (
	"io"
	"math"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"softwired/internal/config/model"
)

// A vpp is the state that VPP's map plugin would be in, after the commands so far.
type vpp struct {
	*Result
	domains map[int]*vppDomain // by index
	freed   []int              // the indexes of deleted domains; VPP gives out the last first
	next    int
	shown   *vppDomain // the last that show map domain printed

	translates, tunnels bool         // some interface does
	params              model.Domain // what all domains have
}

type vppDomain struct {
	line                             int
	tag                              string
	ipv4, ipv6, source               netip.Prefix
	eaLength, psidOffset, psidLength int
	mtu                              int
	rules                            map[int]vppRule // by PSID
}

type vppRule struct {
	line int
	to   netip.Addr
}

func readVPP(r *Result, in io.Reader) {
	v := &vpp{Result: r, domains: map[int]*vppDomain{}}
	r.eachCommand(in, v.command)
	if r.err == nil {
		v.convertDomains()
	}
}

var shownIndex = regexp.MustCompile(`^\[(\d{1,9})\]$`)

func (v *vpp) command(line int, words []string) {
	if words[0] == "vppctl" {
		words = words[1:]
	}
	starts := func(command string) bool {
		want := strings.Fields(command)
		// VPP takes the start of each word for the whole.
		matches := len(words) >= len(want) && slices.EqualFunc(words[:len(want)], want, func(got, want string) bool {
			return got != "" && strings.HasPrefix(want, strings.ToLower(got))
		})
		if matches {
			words = words[len(want):]
		}
		return matches
	}
	switch {
	case len(words) == 0, words[0] == "comment", starts("show map domain"):
	case shownIndex.MatchString(words[0]):
		index, _ := strconv.Atoi(strings.Trim(words[0], "[]"))
		v.shown = v.readDomain(line, withoutExtras(words[1:]))
		v.domains[index] = v.shown
		v.next = max(v.next, index+1)
	case starts("rule psid:") && v.shown != nil:
		v.addRule(v.shown, v.arguments(line, append([]string{"psid"}, words...), "psid", "ip6-dst"))
	case starts("map add domain"):
		v.create(v.readDomain(line, words))
	case starts("map add rule"):
		arguments := v.arguments(line, words, "index", "psid", "ip6-dst")
		v.addRule(v.domains[v.index(arguments)], arguments)
	case starts("map del domain"):
		index := v.index(v.arguments(line, words, "index"))
		delete(v.domains, index)
		v.freed = append(v.freed, index)
	case starts("map interface"):
		if !slices.Contains(words, "del") {
			v.translates = v.translates || slices.Contains(words, "map-t")
			v.tunnels = v.tunnels || !slices.Contains(words, "map-t")
		}
	case starts("map params"):
		v.param(line, words)
	case words[0] == "map":
		v.fail(line, "VPP has no command %.60q; check its spelling", strings.Join(words, " "))
	default:
		v.note(line, "%.80q is no command of the map plugin, and has no effect; set up links in the config",
			strings.Join(words, " "))
	}
}

// withoutExtras leaves out the flag and the counters that show map domain prints.
func withoutExtras(words []string) []string {
	if at := slices.IndexFunc(words, func(w string) bool { return w == "prefix" || w == "TX:" }); at > 1 {
		words = words[:at]
	}
	if end := slices.Index(words, "ip4-pfx"); end > 1 && words[0] == "tag" {
		tag := strings.Trim(strings.Join(words[1:end], " "), "{}")
		return append([]string{"tag", strings.TrimPrefix(tag, "[no-tag]")}, words[end:]...)
	}
	return words
}

// arguments reads pairs of a key and its value. As in VPP, the last for a key counts.
func (v *vpp) arguments(line int, words []string, keys ...string) *node {
	n := &node{name: "command", line: line}
	for ; len(words) > 0; words = words[2:] {
		key := strings.ToLower(words[0])
		if key == "map-t" { // an older VPP had the mode here
			v.translates = true
			words = append([]string{key}, words...)
			continue
		}
		if !slices.Contains(keys, key) || len(words) == 1 {
			v.fail(line, "%.40q is unknown here, or has no value; use %s", words[0], strings.Join(keys, ", "))
			break
		}
		n.add(line, key, words[1])
	}
	slices.Reverse(n.children)
	return n
}

func (v *vpp) index(arguments *node) int {
	index := v.number(v.need(arguments, "index"), 0, math.MaxInt32)
	if v.domains[index] == nil {
		v.fail(arguments.line, "no domain has the index %d here; they count from 0, in the order of the file", index)
	}
	return index
}

func (v *vpp) readDomain(line int, words []string) *vppDomain {
	a := v.arguments(line, words, "tag", "ip4-pfx", "ip6-pfx", "ip6-src", "ea-bits-len", "psid-offset", "psid-len",
		"mtu")
	d := &vppDomain{
		line: line, tag: a.get("tag").text(), rules: map[int]vppRule{},
		ipv4:       v.network(v.need(a, "ip4-pfx"), 4),
		ipv6:       v.network(a.get("ip6-pfx"), 6),
		source:     v.prefix(v.need(a, "ip6-src"), 6),
		eaLength:   v.number(a.get("ea-bits-len"), 0, 64),
		psidOffset: v.number(a.get("psid-offset"), 0, 16),
		psidLength: v.number(a.get("psid-len"), 0, 16),
		mtu:        v.number(a.get("mtu"), 0, math.MaxUint16),
	}
	if d.psidOffset+d.psidLength > 16 {
		v.fail(line, "psid-offset and psid-len make more than the 16 bits of a port; lower one")
	}
	return d
}

func (v *vpp) create(d *vppDomain) {
	if d.eaLength > 0 && d.ipv6.Bits()+max(d.eaLength, d.suffixLength()+d.psidLength) > 64 {
		v.note(d.line, "VPP refuses this domain, whose EA bits run past bit 64, so it is left out here too")
		return
	}
	if last := len(v.freed) - 1; last >= 0 {
		v.domains[v.freed[last]] = d
		v.freed = v.freed[:last]
		return
	}
	v.domains[v.next] = d
	v.next++
}

func (v *vpp) addRule(d *vppDomain, arguments *node) {
	psid := v.number(v.need(arguments, "psid"), 0, math.MaxUint16)
	to := v.address(v.need(arguments, "ip6-dst"), 6)
	switch {
	case d == nil:
	case d.eaLength > 0 || psid>>d.psidLength != 0:
		v.note(arguments.line,
			"VPP refuses a rule whose domain has EA bits, or whose psid does not fit; it is left out")
	default:
		d.rules[psid] = vppRule{arguments.line, to}
	}
}

func (v *vpp) param(line int, words []string) {
	text := strings.ToLower(strings.Join(words, " "))
	name, value, _ := strings.Cut(text, " ")
	argument := &node{name: name, value: text[strings.LastIndex(text, " ")+1:], line: line}
	switch {
	case name == "tcp-mss":
		v.params.TCPMSS = nil
		if mss := v.number(argument, 0, math.MaxUint16); mss > 0 {
			v.params.TCPMSS = &mss
		}
	case name == "traffic-class":
		v.trafficClass(argument)
	case strings.HasPrefix(text, "icmp source-address "):
		v.params.ICMPSource = v.address(argument, 4)
	case text == "icmp6 unreachables off":
		v.params.ICMPOnDrop = nil
	case text == "icmp6 unreachables on":
		v.params.ICMPOnDrop = new(true)
		v.note(line, "icmp_on_drop answers spoofed packets as VPP did, and now also IPv4 packets that are for nobody")
	case name == "fragment":
		// Each such command sets both, and what it does not name goes back to the default.
		v.params.InnerFragmentation = trueOrUnset(strings.Contains(value, "inner"))
		v.params.IgnoreDF = trueOrUnset(strings.Contains(value, "ignore-df"))
	case name == "security-check" && strings.Contains(value, "disable"):
		v.note(line, "the security check cannot be turned off; packets with a wrong source are now dropped")
	case name == "security-check":
	case name == "pre-resolve":
		v.note(line, "pre-resolve %.80s is left out; make that the gateway of its port, which needs an address too",
			value)
	default:
		v.note(line, "map params %.60q is unknown, and has no effect", text)
	}
}

func trueOrUnset(on bool) *bool {
	if on {
		return &on
	}
	return nil
}

func (v *vpp) trafficClass(n *node) {
	const ecn = 3
	v.params.DSCP = nil
	if n.value == "copy" {
		return
	}
	class, err := strconv.ParseUint(strings.TrimPrefix(n.value, "0x"), 16, 8)
	if err != nil {
		v.unreadable(n, "copy, or a number from 0x0 to 0xff")
	}
	if class&ecn != 0 {
		v.note(n.line, "the two lowest bits of traffic-class are ECN, which is now copied from each packet")
	}
	v.params.DSCP = new(int(class >> 2))
}
