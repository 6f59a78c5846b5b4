package rules_test

import (
	"fmt"
	"maps"
	"math/bits"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"testing"

	"softwired/rules"
)

// smallDomains returns a few small rules, in so little room that they often nest and overlap.
func smallDomains(random *rand.Rand) []rules.Domain {
	modes := []rules.Mode{rules.MAPT, rules.MAPT, rules.MAPE, rules.DIVIPD, rules.FourViaSix, rules.SIIT, rules.SixRD}
	var all []rules.Domain
	for i := range 1 + random.IntN(2) {
		d := rules.Domain{Name: fmt.Sprint("d", i), Mode: modes[random.IntN(len(modes))]}
		d.DMR = netip.MustParsePrefix("3fff:ff::/64")
		d.BRAddress = netip.MustParseAddr(map[bool]string{true: "198.51.100.1",
			false: "3fff:fe::1"}[d.Mode == rules.SixRD])
		for range 1 + random.IntN(3) {
			d.Rules = append(d.Rules, smallRule(random, d.Mode))
		}
		all = append(all, d)
	}
	return all
}

func smallRule(random *rand.Rand, mode rules.Mode) rules.Rule {
	hostBits := random.IntN(5)
	ipv4 := netip.AddrFrom4([4]byte{192, 0, 2, byte(random.IntN(32))})
	ipv6 := netip.AddrFrom16([16]byte{0x20, 1, 0xd, 0xb8, 6: byte(random.IntN(128))})
	r := rules.Rule{IPv4Prefix: netip.PrefixFrom(ipv4, 32-hostBits).Masked(), PSIDOffset: 4 + 2*random.IntN(2)}
	r.EALength = max(hostBits-1+random.IntN(4), 0)
	switch mode {
	case rules.DIVIPD:
		r.SharingRatio = 2 + random.IntN(3)
		r.ContiguousPorts = 4
		r.EALength = hostBits + bits.Len(uint(r.SharingRatio-1))
	case rules.SIIT, rules.SixRD:
		r.EALength = hostBits
	case rules.FourViaSix:
		r.CEPrefixLength = 56
	}
	if r.EALength == hostBits && random.IntN(2) == 0 {
		r.PSIDLength = 1
		r.PSID = random.IntN(2)
	}
	r.IPv6Prefix = netip.PrefixFrom(ipv6, 56-r.EALength).Masked()
	return r
}

// edited returns the domains with one thing changed.
func edited(random *rand.Rand, domains []rules.Domain) []rules.Domain {
	domains = slices.Clone(domains)
	d := &domains[random.IntN(len(domains))]
	d.Rules = slices.Clone(d.Rules)
	r := &d.Rules[random.IntN(len(d.Rules))]
	other := smallRule(random, d.Mode)
	switch random.IntN(9) {
	case 0:
		*r = other
	case 1:
		r.PSIDOffset = other.PSIDOffset
		r.SharingRatio = other.SharingRatio
	case 2: // half of the rule stays as it is
		r.IPv4Prefix = netip.PrefixFrom(r.IPv4Prefix.Addr(), r.IPv4Prefix.Bits()+1)
		r.IPv6Prefix = netip.PrefixFrom(r.IPv6Prefix.Addr(), r.IPv6Prefix.Bits()+1)
		r.EALength--
	case 3:
		r.IPv4Prefix = netip.PrefixFrom(other.IPv4Prefix.Addr(), r.IPv4Prefix.Bits()).Masked()
	case 4:
		d.DMR = netip.MustParsePrefix("3fff:fd::/64")
	case 5:
		lw := rules.Domain{Name: "lw", Mode: rules.LW4o6, BRAddress: netip.MustParseAddr("3fff:fe::1")}
		lw.Bindings = []rules.Binding{{IPv4: other.IPv4Prefix.Addr().As4(), IPv6: [16]byte{0x3f, 0xff, 15: 1}}}
		return append(domains, lw)
	case 6:
		return append(domains, smallDomains(random)[0:1]...)[1:]
	default:
		d.Rules = append(d.Rules, other)
	}
	return domains
}

// service returns, for one subscriber, where each of its addresses leads if that is to it.
func service(t *rules.Table, s rules.Subscriber) map[netip.Addr]string {
	all := map[netip.Addr]string{}
	port := s.Ports.Ranges()[0][0]
	for a := s.Inner.Addr(); s.Inner.Contains(a); a = a.Next() {
		m := t.Find(rules.AddrFrom(a), port)
		path := t.Paths()[m.Path]
		if m.Miss == rules.Found && t.Domains()[path.Domain].Name == s.Domain && t.RuleNumber(m) == s.Rule {
			all[a] = fmt.Sprint(s.Inner, s.Outer, s.Ports, m.To, path.Relay, path.DMR)
		}
		if a.Is6() {
			break // every prefix here is a whole subscriber's or more
		}
	}
	return all
}

// bruteForce asks both tables about every subscriber.
func bruteForce(before, after *rules.Table) (harms []rules.Harm) {
	for i, summary := range before.Summaries() {
		for n, r := range summary.Rules {
			h := rules.Harm{Domain: i, Rule: n + 1}
			for number := range 1 << r.EALength {
				bytes := r.Outer.Addr().AsSlice()
				bytes[min(6, len(bytes)-1)] += byte(number)
				address, _ := netip.AddrFromSlice(bytes)
				home := netip.PrefixFrom(address, r.Outer.Bits()+r.EALength)
				was, _ := before.Delegation(home)
				at := slices.IndexFunc(was, func(s rules.Subscriber) bool {
					return s.Domain == before.Domains()[i].Name && s.Rule == h.Rule
				})
				if at >= 0 {
					judge(&h, service(before, was[at]), after, home)
				}
			}
			if h.Lose+h.Change > 0 {
				harms = append(harms, h)
			}
		}
	}
	return harms
}

func judge(h *rules.Harm, had map[netip.Addr]string, after *rules.Table, home netip.Prefix) {
	is, _ := after.Delegation(home)
	isKept := len(had) == 0
	hasAny := false
	for _, s := range is {
		has := service(after, s)
		hasAny = hasAny || len(has) > 0
		maps.DeleteFunc(has, func(a netip.Addr, _ string) bool { return had[a] == "" })
		isKept = isKept || maps.Equal(had, has)
	}
	switch {
	case isKept:
	case hasAny:
		h.Change++
	default:
		h.Lose++
	}
}

func TestCompareCountsAsBruteForceDoes(t *testing.T) {
	random := rand.New(rand.NewPCG(31, 1))
	harmful := 0
	for round := 0; round < 2000; {
		old := smallDomains(random)
		next := edited(random, old)
		before, errOld := rules.Build(old)
		after, errNext := rules.Build(next)
		if errOld != nil || errNext != nil {
			continue
		}
		round++
		got := rules.Compare(before, after).Harms
		want := bruteForce(before, after)
		for i := range got {
			got[i].Examples = nil
		}
		if !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v, want %+v\nfrom %+v\nto   %+v", got, want, old, next)
		}
		harmful += min(len(want), 1)
	}
	if harmful < 500 || harmful > 1800 {
		t.Errorf("%d changes were harmful, so too few of one kind were tried", harmful)
	}
}

func tableOf(t testing.TB, domains ...rules.Domain) *rules.Table {
	table, err := rules.Build(domains)
	if err != nil {
		t.Fatal(err)
	}
	return table
}

func mapT(all ...rules.Rule) rules.Domain {
	return rules.Domain{Name: "home", Mode: rules.MAPT, DMR: netip.MustParsePrefix("3fff:ff::/64"), Rules: all}
}

func mapRule(ipv4, ipv6 string, eaLength int) rules.Rule {
	return rules.Rule{
		IPv4Prefix: netip.MustParsePrefix(ipv4), IPv6Prefix: netip.MustParsePrefix(ipv6),
		EALength: eaLength, PSIDOffset: 6,
	}
}

func TestOneAddressInsideAHugeRuleIsCounted(t *testing.T) {
	huge := mapRule("100.64.0.0/10", "2400::/28", 28)
	got := rules.Compare(tableOf(t, mapT(huge)),
		tableOf(t, mapT(huge, mapRule("100.99.3.7/32", "3fff:1::/56", 0)))).Harms
	if len(got) != 1 || got[0].Lose != 64 || got[0].Examples[0].String() != "2400:8:c0c1:c000::/56" {
		t.Errorf("%+v", got)
	}
}

func TestWhatBecomesOfBindings(t *testing.T) {
	inConfig := rules.Binding{IPv4: [4]byte{100, 64, 0, 1}, IPv6: [16]byte{0x3f, 0xff, 15: 1}, PSID: 1, PSIDLength: 2}
	atRunTime := rules.Binding{IPv4: [4]byte{100, 64, 0, 2}, IPv6: [16]byte{0x3f, 0xff, 15: 2}}
	table := func(edit func(*rules.Domain)) *rules.Table {
		d := rules.Domain{Name: "lw", Mode: rules.LW4o6, BRAddress: netip.MustParseAddr("3fff:fe::1")}
		d.IPv4Pools = []netip.Prefix{netip.MustParsePrefix("100.64.0.0/24")}
		d.Bindings = []rules.Binding{inConfig}
		edit(&d)
		e := rules.NewEditor(tableOf(t, d))
		addOne := func(int) rules.Edit { return rules.Edit{Binding: atRunTime} }
		_ = e.Apply(1, addOne, func(int, error) error { return nil })
		return e.Commit()
	}
	for name, c := range map[string]struct {
		edit func(*rules.Domain)
		want [4]int // lose, change, unlisted and listed
	}{
		"a new name":  {func(d *rules.Domain) { d.Name = "other" }, [4]int{}},
		"no pool":     {func(d *rules.Domain) { d.IPv4Pools = nil }, [4]int{1, 0, 0, 0}},
		"an offset":   {func(d *rules.Domain) { d.PSIDOffset = 6 }, [4]int{0, 1, 0, 0}},
		"a new relay": {func(d *rules.Domain) { d.BRAddress = d.BRAddress.Next() }, [4]int{0, 2, 0, 0}},
		"fewer sources": {func(d *rules.Domain) {
			d.AllowedSources = []netip.Prefix{netip.MustParsePrefix("2400::/16")}
		}, [4]int{2, 0, 0, 0}},
		"a row moves":   {func(d *rules.Domain) { d.Bindings[0].PSID = 2 }, [4]int{0, 0, 1, 1}},
		"a row clashes": {func(d *rules.Domain) { d.Bindings[0].IPv4 = atRunTime.IPv4 }, [4]int{1, 0, 1, 1}},
	} {
		d := rules.Compare(table(func(*rules.Domain) {}), table(c.edit))
		h := append(d.Harms, rules.Harm{})[0]
		if got := [4]int{int(h.Lose), int(h.Change), len(d.Unlisted), len(d.Listed)}; got != c.want {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}

// BenchmarkCompare changes every one of 100,000 rules.
func BenchmarkCompare(b *testing.B) {
	var old, next []rules.Rule
	for i := range 100_000 {
		r := mapRule(fmt.Sprintf("10.%d.%d.%d/30", i>>14, i>>6&255, i&63*4),
			fmt.Sprintf("2400:%x:%x::/48", i>>16, i&0xffff), 8)
		old = append(old, r)
		r.PSIDOffset = 4
		next = append(next, r)
	}
	before, after := tableOf(b, mapT(old...)), tableOf(b, mapT(next...))
	for b.Loop() {
		rules.Compare(before, after)
	}
}
