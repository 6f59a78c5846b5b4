package convert

import (
	"math"
	"strconv"
	"strings"
)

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
		v.fragmentation(line, value)
	case name == "security-check" && (strings.Contains(value, "disable") || value == "off"):
		v.note(line, "the security check cannot be turned off; packets with a wrong source are now dropped")
	case name == "security-check":
	case name == "pre-resolve":
		v.note(line, "pre-resolve %.80s is left out; make that the gateway of its port, which needs an address too",
			value)
	default:
		v.note(line, "map params %.60q is unknown, and has no effect", text)
	}
}

// fragmentation also takes the older commands, each of which sets one thing.
func (v *vpp) fragmentation(line int, value string) {
	value = strings.NewReplacer("ignore-df on", "ignore-df", "ignore-df off", "honor-df").Replace(value)
	for word := range strings.FieldsSeq(value) {
		switch word {
		case "inner", "outer":
			v.params.InnerFragmentation = trueOrUnset(word == "inner")
		case "ignore-df", "honor-df":
			v.params.IgnoreDF = trueOrUnset(word == "ignore-df")
		default:
			v.fail(line, "%.40q is unknown here; use inner or outer, and ignore-df or honor-df", word)
		}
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
