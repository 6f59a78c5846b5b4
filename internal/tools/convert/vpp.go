package convert

import (
	"cmp"
	"io"
	"math"
	"net/netip"
	"path"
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
	socket  string     // that vppctl was given

	interfaces map[vppInterface]bool // whether each is still on
	hasFlags   bool                  // some domain has the flag map-t, with which an older VPP set the mode
	params     model.Domain          // what all domains have
}

type vppInterface struct {
	name       string
	translates bool
}

type vppDomain struct {
	line                             int
	tag                              string
	ipv4, ipv6, source               netip.Prefix
	eaLength, psidOffset, psidLength int
	mtu                              int
	translates                       bool            // by its own flag
	rules                            map[int]vppRule // by PSID
}

type vppRule struct {
	line int
	to   netip.Addr
}

func readVPP(r *Result, in io.Reader) {
	v := &vpp{Result: r, domains: map[int]*vppDomain{}, interfaces: map[vppInterface]bool{}}
	if text := r.readScript(in); callsVppctl.MatchString(text) {
		r.runShell(text, []string{"vppctl"}, v.shellCommand)
	} else {
		r.eachLine(text, 0, v.command)
	}
	if r.err == nil {
		v.convertDomains()
	}
}

var (
	callsVppctl = regexp.MustCompile(`(?m)^[^#\n]*\bvppctl\b`)
	shownIndex  = regexp.MustCompile(`^\[(\d{1,9})\]$`)
	// vppLosses matches the commands that read more of them, or drop packets.
	vppLosses = regexp.MustCompile(`^exec |\b(acl|acl-plugin|classify|policer|urpf|drop)\b`)
)

func (v *vpp) shellCommand(c command) (isKnown bool) {
	if c.words[0] == "map" || c.words[0] == "rule" || shownIndex.MatchString(c.words[0]) {
		v.command(c.line, c.words) // it was pasted along with the shell's
		return true
	}
	words := c.words[1:]
	if len(words) > 1 && words[0] == "-s" {
		v.socket = cmp.Or(v.socket, words[1])
		if v.socket != words[1] {
			v.fail(c.line, "this is for another VPP than %.80s; convert the commands of each by themselves", v.socket)
		}
		words = words[2:]
	}
	switch {
	case path.Base(c.words[0]) != "vppctl":
		return false
	case len(words) > 0:
		v.eachLine(strings.Join(words, " "), c.line-1, v.command)
	case c.input != nil:
		v.eachLine(*c.input, c.line, v.command)
	default:
		return false
	}
	return true
}

func (v *vpp) command(line int, words []string) {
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
	case words[0] == "comment", words[0] == "echo", words[0] == "quit", words[0] == "show", words[0] == "sh":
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
		v.setInterface(line, words)
	case starts("map params"):
		v.param(line, words)
	case words[0] == "map":
		v.fail(line, "VPP has no command %.60q; check its spelling", strings.Join(words, " "))
	case vppLosses.MatchString(strings.Join(words, " ")):
		v.noteLoss(line, "%.80q is left out, and may decide which packets pass; write its effect in the config",
			strings.Join(words, " "))
	default:
		v.note(line, "%.80q is no command of the map plugin, and has no effect; set up links in the config",
			strings.Join(words, " "))
	}
}

func (v *vpp) setInterface(line int, words []string) {
	names := slices.DeleteFunc(slices.Clone(words), func(word string) bool { return word == "map-t" || word == "del" })
	if len(names) != 1 {
		v.fail(line, "this names no interface, or several; write such as map interface eth0 map-t")
		return
	}
	which := vppInterface{names[0], slices.Contains(words, "map-t")}
	isOn := !slices.Contains(words, "del")
	if isOn || v.interfaces[which] {
		v.interfaces[which] = isOn
	}
}

// modes reports whether some interface translates, and whether some tunnels.
func (v *vpp) modes() (translates, tunnels bool) {
	for which, isOn := range v.interfaces {
		translates = translates || isOn && which.translates
		tunnels = tunnels || isOn && !which.translates
	}
	return translates, tunnels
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
		if key == "map-t" && slices.Contains(keys, key) { // which has no value
			n.add(line, key, "")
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
	index := v.number(v.need(arguments, "index"), 0, anyNumber)
	if v.domains[index] == nil {
		v.fail(arguments.line, "no domain has the index %d here; they count from 0, in the order of the file", index)
	}
	return index
}

func (v *vpp) readDomain(line int, words []string) *vppDomain {
	a := v.arguments(line, words, "tag", "ip4-pfx", "ip6-pfx", "ip6-src", "ea-bits-len", "psid-offset", "psid-len",
		"mtu", "map-t")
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
	d.translates = a.has("map-t")
	v.hasFlags = v.hasFlags || d.translates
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
