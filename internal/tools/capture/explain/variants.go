package explain

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"softwired/relay"
	"softwired/rules"
)

// A variant is a subscriber's rule or binding with one key changed.
type variant struct {
	key, value, actual string
	table              *rules.Table
}

type variantKey struct {
	domain  *rules.Domain // of one table
	rule    int
	binding rules.Binding
}

// mistakes names each key for which another value would make the packet right.
func (x *Explainer) mistakes(
	t *rules.Table, s *rules.Subscriber, e *relay.Event, earlier []relay.Event,
) (why []string) {
	key := variantKey{domain: t.Domain(s.Domain), rule: s.Rule}
	if carried := e.Carried.Src.IsValid(); carried == s.Mode.Translates() {
		return []string{
			fmt.Sprintf("Its CE %s, and the domain's mode is %s: correct the CE's mode.",
				map[bool]string{true: "tunnels", false: "translates"}[carried], s.Mode),
		}
	}
	if s.Mode.HasBindings() {
		key.binding = rules.Binding{
			IPv4:       s.InnerAddress.As4(),
			IPv6:       s.OuterAddress.As16(),
			PSID:       uint16(s.Ports.PSID),
			PSIDLength: uint8(s.Ports.Length),
		}
	}
	if _, known := x.variants[key]; !known {
		if x.variants == nil || len(x.variants) >= 16 {
			x.variants = map[variantKey][]variant{}
		}
		x.variants[key] = variantsOf(key)
	}
	fitting := slices.DeleteFunc(slices.Clone(x.variants[key]), func(v variant) bool { return !v.takes(e) })
	for i := range earlier {
		if fitsBoth := func(v variant) bool { return v.takes(&earlier[i]) }; slices.ContainsFunc(fitting, fitsBoth) {
			fitting = slices.DeleteFunc(fitting, func(v variant) bool { return !fitsBoth(v) })
		}
	}
	var vague []string // a key that fits with many values may fit by chance, as zeros do
	for len(fitting) > 0 {
		first := fitting[0]
		values := []string(nil)
		for ; len(fitting) > 0 && fitting[0].key == first.key; fitting = fitting[1:] {
			values = append(values, fitting[0].value)
		}
		hint := fmt.Sprintf("It would be right with %s = %s, where the relay has %s.",
			first.key, listValues(values), first.actual)
		if len(values) > 2 {
			vague = append(vague, hint)
		} else {
			why = append(why, hint)
		}
	}
	if why == nil {
		why = vague
	}
	switch len(why) {
	case 0:
		return nil
	case 1:
		return append(why, "That is probably the CE's mistake.")
	}
	return append(why, "One of those is probably the CE's mistake. It is the one that fits the CE's other packets too.")
}

// listValues lists the values of a key, with three or more numbers in a row as a range.
func listValues(values []string) string {
	var words []string
	for len(values) > 0 {
		first, err := strconv.Atoi(values[0])
		n := 1
		for err == nil && n < len(values) && values[n] == strconv.Itoa(first+n) {
			n++
		}
		if n >= 3 {
			words = append(words, values[0]+" to "+values[n-1])
		} else {
			words = append(words, values[:n]...)
		}
		values = values[n:]
	}
	return strings.Join(words, " or ")
}

func (v *variant) takes(e *relay.Event) bool {
	sender := rules.AddrFrom(e.Packet.Src)
	if e.Carried.Src.IsValid() {
		m := v.table.Find(rules.AddrFrom(e.Carried.Src), e.Carried.SrcPort)
		return m.Miss == rules.Found && m.To == sender
	}
	_, m := v.table.Source(sender, e.Packet.SrcPort)
	return m.Miss == rules.Found
}

func variantsOf(of variantKey) (all []variant) {
	try := func(key string, value, actual any, change func(*rules.Domain)) {
		d := *of.domain
		d.IPv4Pools = nil
		d.Bindings = []rules.Binding{of.binding}
		if of.rule > 0 {
			d.Rules = []rules.Rule{d.Rules[of.rule-1]}
			d.Bindings = nil
		}
		change(&d)
		if table, err := rules.Build([]rules.Domain{d}); err == nil && value != actual {
			all = append(all, variant{key, fmt.Sprintf("%#v", value), fmt.Sprintf("%#v", actual), table})
		}
	}
	switch d := of.domain; d.Mode {
	case rules.LW4o6:
		for offset := range 16 {
			try("psid_offset", offset, d.PSIDOffset, func(d *rules.Domain) { d.PSIDOffset = offset })
		}
	case rules.MAPT, rules.MAPE:
		r := d.Rules[of.rule-1]
		for offset := range 16 {
			try("psid_offset", offset, r.PSIDOffset, func(d *rules.Domain) { d.Rules[0].PSIDOffset = offset })
		}
		for length := range 49 {
			try("ea_length", length, r.EALength, func(d *rules.Domain) { d.Rules[0].EALength = length })
		}
		iids := map[bool]string{false: "standard", true: "legacy"}
		try("iid", iids[!d.LegacyIID], iids[d.LegacyIID], func(d *rules.Domain) { d.LegacyIID = !d.LegacyIID })
	case rules.FourRDT, rules.FourRDE, rules.FourViaSix:
		iids := map[bool]string{false: "standard", true: "plain"}
		try("iid", iids[!d.PlainIID], iids[d.PlainIID], func(d *rules.Domain) { d.PlainIID = !d.PlainIID })
	}
	return all
}
