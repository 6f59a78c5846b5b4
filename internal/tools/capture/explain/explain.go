// Package explain says why the relay refused a packet, in terms of who holds what, and what the sender may have wrong.
package explain

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"softwired/pktio"
	"softwired/relay"
	"softwired/rules"
)

// An Explainer remembers the variants of rules that it has tried. Its zero value is ready.
type Explainer struct {
	variants map[variantKey][]variant
}

// unheld are the reasons which mean that an address and port is not its sender's, or is nobody's.
var unheld = []string{"spoofed_source", "no_rule", "no_binding", "excluded_port"}

// Why returns a sentence for each thing that it can tell about a drop. Earlier drops of the same sender narrow down
// what that has wrong.
func (x *Explainer) Why(t *rules.Table, e *relay.Event, earlier ...relay.Event) []string {
	p := e.Packet
	up := e.From == pktio.Access
	switch {
	case !p.Src.IsValid():
		return nil
	case e.Verdict == "not_for_relay" && up:
		return misaddressed(t, e)
	case e.Verdict == "no_port" && up && e.Carried.Src.IsValid() &&
		t.Paths()[t.Endpoint(rules.AddrFrom(p.Dst))].Translates:
		return []string{"Its CE tunnels, and the domain translates: correct the CE's mode."}
	case !slices.Contains(unheld, e.Verdict):
		return nil
	case up && !isTranslated(e):
		return x.refusedSender(t, e, earlier)
	case !up && t.Endpoint(rules.AddrFrom(p.Dst)) != 0:
		return []string{
			fmt.Sprintf("%s is where subscribers reach the relay, "+
				"and this came from the internet: the cables or VLANs may be swapped.", p.Dst),
		}
	}
	why := []string{holderOf(t, p.Dst, p.DstPort)}
	if e.Verdict == "no_rule" && !t.Find(rules.AddrFrom(p.Dst), p.DstPort).Claimed {
		why = append(why,
			"The router sends the relay an address that its config lacks: add a rule for it, or narrow the route.")
	}
	return why
}

func at(ip netip.Addr, port int) string {
	if port == rules.NoPort {
		return ip.String()
	}
	return netip.AddrPortFrom(ip, uint16(port)).String()
}

func holderOf(t *rules.Table, ip netip.Addr, port int) string {
	s, err := t.Holder(ip, port)
	if err == nil {
		return fmt.Sprintf("%s is held by %s%s, which must send from %s.",
			at(ip, port), s.Outer, psidOf(&s), s.OuterAddress)
	}
	text := fmt.Sprintf("Nobody holds %s: %v", at(ip, port), err)
	if ip.Is4() && len(t.BindingsOf(ip)) > 0 {
		text += fmt.Sprintf("; softwired binding list --ipv4 %s shows who has its other ports", ip)
	}
	return text + "."
}

func psidOf(s *rules.Subscriber) string {
	if s.Ports.Length == 0 {
		return ""
	}
	return fmt.Sprintf(" (PSID %d)", s.Ports.PSID)
}

func single(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()) }

// claimOf returns the address and port that a subscriber's packet is from, as the internet would see it.
func claimOf(t *rules.Table, e *relay.Event) (claimed netip.Addr, port int) {
	if e.Carried.Src.IsValid() {
		return e.Carried.Src, e.Carried.SrcPort
	}
	if own, _ := t.Delegation(single(e.Packet.Src)); len(own) > 0 { // it is translated
		claimed = own[0].InnerAddress
	}
	return claimed, e.Packet.SrcPort
}

// IsForNobody reports whether a packet came from the holder of its source, and was dropped for its destination.
func IsForNobody(t *rules.Table, e *relay.Event) bool {
	if e.From != pktio.Access || !slices.Contains(unheld, e.Verdict) {
		return false
	}
	claimed, port := claimOf(t, e)
	if !claimed.IsValid() {
		return isTranslated(e)
	}
	holder, err := t.Holder(claimed, port)
	return err == nil && holder.OuterAddress == e.Packet.Src
}

// isTranslated reports whether a subscriber's packet was recorded once it had passed for IPv4.
func isTranslated(e *relay.Event) bool {
	return e.Packet.Src.Is4() && !e.Carried.Src.IsValid()
}

func (x *Explainer) refusedSender(t *rules.Table, e *relay.Event, earlier []relay.Event) (why []string) {
	sender := e.Packet.Src
	claimed, port := claimOf(t, e)
	own, err := t.Delegation(single(sender))
	if claimed.IsValid() {
		why = append(why, holderOf(t, claimed, port))
	}
	if len(own) == 0 {
		return append(why, fmt.Sprintf("The sender has nothing: %v. Compare the prefix that its CE was given with "+
			"the relay's rules and bindings.", err))
	}
	s := &own[max(slices.IndexFunc(own, func(s rules.Subscriber) bool { return s.Inner.Contains(claimed) }), 0)]
	if IsForNobody(t, e) {
		return append(why, "The sender is that holder, so it is the far end of this packet that nobody holds: "+
			holderOf(t, destination(t, e), destinationPort(e)))
	}
	text := fmt.Sprintf("The sender, %s, has %s%s", s.Outer, s.Inner.Addr(), psidOf(s))
	ranges := s.Ports.Ranges()
	switch {
	case !s.Inner.Contains(claimed):
		text += fmt.Sprintf(", and not %s", claimed)
	case port != rules.NoPort &&
		!slices.ContainsFunc(ranges, func(r [2]int) bool { return r[0] <= port && port <= r[1] }):
		text += fmt.Sprintf(", and port %d is not in its set, which starts with %d-%d",
			port, ranges[0][0], ranges[0][1])
	}
	if s.OuterAddress != sender {
		text += fmt.Sprintf("; it sent from %s, and should from %s", sender, s.OuterAddress)
	}
	return append(append(why, text+"."), x.mistakes(t, s, e, earlier)...)
}

// destination returns where a subscriber's packet is going, as the internet sees that.
func destination(t *rules.Table, e *relay.Event) netip.Addr {
	dst := rules.AddrFrom(e.Packet.Dst)
	if !e.Carried.Dst.IsValid() {
		return rules.Addr{Lo: uint64(t.Paths()[t.Endpoint(dst)].DMR.Extract(dst))}.IP()
	}
	return e.Carried.Dst
}

func destinationPort(e *relay.Event) int {
	if e.Carried.Dst.IsValid() {
		return e.Carried.DstPort
	}
	return e.Packet.DstPort
}

func misaddressed(t *rules.Table, e *relay.Event) []string {
	p := e.Packet
	switch {
	case p.Dst.IsMulticast() || p.Dst.IsLinkLocalUnicast():
		return []string{"It is for other stations on the link, which is normal."}
	case t.Find(rules.AddrFrom(p.Dst), rules.NoPort).Claimed:
		return []string{
			fmt.Sprintf("%s is a subscriber's address on the internet, "+
				"and this came from the access side: the cables or VLANs may be swapped.", p.Dst),
		}
	}
	var ends []string
	own, _ := t.Delegation(single(p.Src))
	for i := range t.Domains() {
		if d := &t.Domains()[i]; len(ends) < 3 && (len(own) == 0 || own[0].Domain == d.Name) {
			ends = append(ends, endOf(d, own))
		}
	}
	return []string{
		fmt.Sprintf("The sender takes %s for the relay, but %s. Correct the CE, or the route that brought this here.",
			p.Dst, strings.Join(ends, ", and ")),
	}
}

// endOf says where a domain's subscribers reach the relay, or where the sender does if that is one of them.
func endOf(d *rules.Domain, sender []rules.Subscriber) string {
	number := 0
	if len(sender) > 0 {
		number = sender[0].Rule
	}
	switch {
	case number > 0 && d.Rules[number-1].AFTRPrefix.IsValid():
		return fmt.Sprintf("its rule %d of domain %q has the aftr_prefix %s",
			number, d.Name, d.Rules[number-1].AFTRPrefix)
	case d.DMR.IsValid():
		return fmt.Sprintf("domain %q has the dmr %s", d.Name, d.DMR)
	case d.BRAddress.IsValid():
		return fmt.Sprintf("domain %q has the br_address %s", d.Name, d.BRAddress)
	case d.AFTRPrefix.IsValid():
		return fmt.Sprintf("domain %q has the aftr_prefix %s", d.Name, d.AFTRPrefix)
	}
	return fmt.Sprintf("domain %q is reached as its rules say", d.Name)
}
