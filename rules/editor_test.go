package rules_test

import (
	"errors"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"

	"softwired/internal/testkit/sample"
	"softwired/rules"
)

func apply(e *rules.Editor, edits ...rules.Edit) error {
	return e.Apply(len(edits), func(i int) rules.Edit { return edits[i] }, func(_ int, why error) error { return why })
}

func lwDomains() []rules.Domain {
	return []rules.Domain{
		{
			Name:       "lw",
			Mode:       rules.LW4o6,
			BRAddress:  addr("2001:db8:ffff::1"),
			PSIDOffset: 2,
			IPv4Pools:  []netip.Prefix{prefix("100.64.0.0/30"), prefix("100.64.0.5/32")},
		},
		{
			Name:      "map",
			Mode:      rules.MAPE,
			BRAddress: addr("2001:db8:ffff::1"),
			Rules: []rules.Rule{{
				IPv4Prefix: prefix("192.0.2.0/24"), IPv6Prefix: prefix("2001:db8::/40"), EALength: 16, PSIDOffset: 6,
			}},
		},
	}
}

func randomBinding(random *rand.Rand) rules.Binding {
	b := rules.Binding{
		IPv4: [4]byte{100, byte(64 + random.IntN(8)/7), 0, byte(random.IntN(8))},
		IPv6: [16]byte{0x3f, 0xff, 15: byte(random.IntN(200))},
	}
	b.PSIDLength = []uint8{0, 1, 3, 3, 3, 6, 14}[random.IntN(7)]
	b.PSID = uint16(random.IntN(1 << b.PSIDLength))
	if random.IntN(10) == 0 {
		b.BRAddress = [16]byte{0x3f, 0xfe, 15: byte(random.IntN(3))}
	}
	return b
}

// built returns what Build makes of the bindings, or nil if it refuses them.
func built(bindings []rules.Binding) ([]rules.Domain, *rules.Table) {
	domains := lwDomains()
	domains[0].Bindings = bindings
	table, _ := rules.Build(domains)
	return domains, table
}

func listed(table *rules.Table) (all []rules.Binding) {
	for b := range table.Bindings(netip.IPv4Unspecified()) {
		all = append(all, b.Binding)
	}
	return all
}

func TestEditsAgreeWithBuildingAfresh(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	_, table := built(nil)
	editor := rules.NewEditor(table)
	var model []rules.Binding
	for round := range rounds(3000) {
		next := slices.Clone(model)
		before := listed(table)
		ok := true
		var edits []rules.Edit
		for range 1 + random.IntN(3) {
			e := rules.Edit{Binding: randomBinding(random)}
			if at := random.IntN(len(next) + 12); at < len(next) {
				e = rules.Edit{Binding: next[at], Remove: true}
				next = slices.Delete(next, at, at+1)
			} else if !slices.Contains(next, e.Binding) {
				next = append(next, e.Binding)
			}
			_, valid := built(next)
			edits = append(edits, e)
			ok = ok && valid != nil
		}
		if err := apply(editor, edits...); (err == nil) != ok {
			t.Fatalf("round %d: %+v on %+v: %v", round, edits, model, err)
		}
		if !reflect.DeepEqual(listed(table), before) {
			t.Fatalf("round %d: the table in use changed", round)
		}
		if random.IntN(5) == 0 {
			editor.Discard()
		} else if ok {
			model = next
		}
		table = editor.Commit()
		editor.Release()

		domains, want := built(model)
		if !reflect.DeepEqual(listed(table), listed(want)) || table.BindingCount(0) != len(model) {
			t.Fatalf("round %d: %d bindings: %+v, want %+v", round, table.BindingCount(0), listed(table), listed(want))
		}
		for range 20 {
			at := netip.AddrPortFrom(netip.AddrFrom4(randomBinding(random).IPv4), uint16(random.Uint32()))
			a := rules.AddrFrom(at.Addr())
			port := int(at.Port())
			m := table.Find(a, port)
			to, _ := sample.Find(domains, at)
			if (m.Miss == rules.Found) != to.IsValid() || to.IsValid() && m.To.IP() != to ||
				table.Remote(uint32(a.Lo)) != want.Remote(uint32(a.Lo)) ||
				m.Miss == rules.Found && table.Endpoint(table.Paths()[m.Path].Relay) == 0 {
				t.Fatalf("round %d: %s gives %+v, want %s", round, at, m, to)
			}
		}
	}
}

func TestAChangeReusesMemory(t *testing.T) {
	var many []rules.Binding
	for i := range 1 << 14 {
		many = append(many, rules.Binding{
			IPv4:       [4]byte{100, 70, 0, byte(i >> 6)},
			IPv6:       [16]byte{0x3f, 0xff, 15: 1},
			PSID:       uint16(i & 63),
			PSIDLength: 6,
		})
	}
	_, table := built(many[1:])
	editor := rules.NewEditor(table)
	for i := range 2000 {
		if err := apply(editor, rules.Edit{Binding: many[0], Remove: i%2 == 1}); err != nil {
			t.Fatal(err)
		}
		editor.Commit()
		editor.Release()
	}
	before := rules.Size(table)
	after := rules.Size(editor.Draft())
	if after > before+16<<10 {
		t.Errorf("it grew from %d to %d bytes", before, after)
	}
}

func TestEditsThatAreRefused(t *testing.T) {
	held := rules.Binding{IPv4: [4]byte{100, 64, 0, 1}, IPv6: addr("2001:db8::7").As16(), PSID: 1, PSIDLength: 2}
	domains, _ := built([]rules.Binding{held})
	table, _ := rules.Build(domains, addr("100.64.0.2"))
	editor := rules.NewEditor(table)
	other := addr("2001:db8::8").As16()
	for want, e := range map[string]rules.Edit{
		`held by 2001:db8::7 in domain "lw", as psid 1/2`: {
			Binding: rules.Binding{IPv4: held.IPv4, IPv6: other, PSID: 3, PSIDLength: 3},
		},
		"100.64.0.1 overlaps": {Binding: rules.Binding{IPv4: held.IPv4, IPv6: other}},
		`belongs to domain "map"`: {
			Binding: rules.Binding{IPv4: [4]byte{192, 0, 2, 9}, IPv6: other},
		},
		"the relay's own": {Binding: rules.Binding{IPv4: [4]byte{100, 64, 0, 2}, IPv6: other}},
		"not routable": {
			Binding: rules.Binding{IPv4: [4]byte{127, 0, 0, 1}, IPv6: other},
		},
		"has rules and no bindings": {Binding: held, Domain: 1},
	} {
		if err := apply(editor, e); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
	// What is configured outlasts an edit that repeats it.
	err := errors.Join(apply(editor, rules.Edit{Binding: held}),
		apply(editor, rules.Edit{Binding: held, Remove: true}))
	if err != nil || !slices.Equal(listed(editor.Draft()), []rules.Binding{held}) {
		t.Errorf("%v, %v", err, listed(editor.Draft()))
	}
}
