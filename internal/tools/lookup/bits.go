package lookup

import (
	"fmt"
	"net/netip"
	"strings"

	"softwired/internal/api"
	"softwired/rules"
)

type fields []api.BitField

func (f *fields) add(name, value string) {
	if value != "" {
		*f = append(*f, api.BitField{Name: name, Value: value})
	}
}

func binary(a netip.Addr) string {
	var bits strings.Builder
	for _, b := range a.AsSlice() {
		fmt.Fprintf(&bits, "%08b", b)
	}
	return bits.String()
}

// prefixBits splits the subscriber's IPv6 prefix, or with IPv4 on both sides, its tunnel's end.
func prefixBits(s *rules.Subscriber) (f fields) {
	if s.Rule == 0 {
		return nil
	}
	ea := binary(s.Outer.Addr())[s.RuleOuter.Bits():s.Outer.Bits()]
	if s.Inner.Addr().Is6() {
		f.add("rule's prefix", s.RuleInner.String())
		f.add("end of "+s.OuterAddress.String(), ea)
		return f
	}
	host := min(len(ea), s.Inner.Bits()-s.RuleInner.Bits())
	f.add("rule's prefix", s.RuleOuter.String())
	f.add("end of "+s.Inner.Addr().String(), ea[:host])
	f.add("PSID", ea[host:])
	return f
}

// portBits splits the port, or without one, shows the pattern of the whole set.
func portBits(set rules.PortSet, port int) (f fields) {
	if set.Length == 0 {
		return nil
	}
	if set.Ratio > 0 {
		f.add("PSID", fmt.Sprintf("port / %d mod %d", set.Run, set.Ratio))
		return f
	}
	psidEnd := set.Offset + set.Length
	bits := fmt.Sprintf("%016b", port)
	if ranges := set.Ranges(); port == rules.NoPort && len(ranges) > 0 {
		bits = strings.Repeat("x", set.Offset) + fmt.Sprintf("%016b", ranges[0][0])[set.Offset:psidEnd] +
			strings.Repeat("x", 16-psidEnd)
	}
	name := "PSID"
	if set.Reversed {
		name = "PSID, backwards"
	}
	f.add(fmt.Sprintf("any, from port %d up", set.Floor), bits[:set.Offset])
	f.add(name, bits[set.Offset:psidEnd])
	f.add("any", bits[psidEnd:])
	return f
}
