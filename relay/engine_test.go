package relay_test

import (
	"math/rand/v2"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"softwired/internal/lookup"
	"softwired/internal/testkit/craft"
	"softwired/internal/testkit/sample"
	"softwired/internal/testkit/traffic"
	"softwired/pktio"
	"softwired/relay"
	"softwired/rules"
)

func flows(t testing.TB, table *rules.Table, n int, random *rand.Rand) []traffic.Flow {
	all, err := traffic.Flows(table, n, random)
	if err != nil {
		t.Fatal(err)
	}
	for i := range all {
		all[i].TCP = random.IntN(2) == 0
	}
	return all
}

func TestEveryExampleRelaysOnTheFastPath(t *testing.T) {
	paths, _ := filepath.Glob("../deploy/examples/*.toml")
	modes := map[rules.Mode]bool{}
	for _, path := range paths {
		table := example(t, strings.TrimSuffix(filepath.Base(path), ".toml"))
		modes[table.Domains()[0].Mode] = true
		r := newRig(t, table)
		for _, f := range flows(t, table, 50, rand.New(rand.NewPCG(1, 1))) {
			for from, x := range map[pktio.Port]traffic.Exchange{internet: f.Down(100), access: f.Up(1300)} {
				var b pktio.Burst
				b.Load(nil, r.link(from).Frame(x.In))
				if r.Process(&b, from, 0); len(b.Extras) > 0 {
					t.Errorf("%s: %+v took the general path", path, f)
				}
				r.expect(r.collect(&b), internet+access-from, x.Out)
			}
		}
	}
	if len(modes) != len(sample.Modes) {
		t.Errorf("the examples cover only %v", modes)
	}
}

func TestLookupAgreesWithWherePacketsGo(t *testing.T) {
	for seed := range uint64(40) {
		random := rand.New(rand.NewPCG(seed, 2))
		domains := sample.Domains(random, sample.Modes[:len(sample.Modes)-int(seed%2)]...) // with and without siit
		r := newRig(t, buildTable(t, domains))
		for range 200 {
			at := sample.Subscriber(random, &domains[random.IntN(len(domains))])
			from := craft.IP{Src: addr("203.0.113.5"), Dst: at.Addr()}
			if at.Addr().Is6() {
				from.Src = addr("2001:db8::5")
			}
			answers, err := lookup.Query(r.table, at.String())
			out := r.send(internet, from.UDP(53, int(at.Port()), nil))
			if len(out) != len(answers) {
				t.Fatalf("seed %d, %s: lookup says %+v, %v, and out came %v", seed, at, answers, err, out)
			}
			for i, a := range answers {
				p, _ := craft.Read(out[i].packet())
				if want := []netip.Addr{a.TunnelEndpoint, a.IPv6Address}; p.Dst != want[slices.IndexFunc(want, netip.Addr.IsValid)] {
					t.Fatalf("seed %d: lookup says %+v, and out came %v", seed, a, out)
				}
			}
		}
	}
}

func TestCountersFollowTheirDomainAcrossTables(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	domains := append(sample.Domains(random, rules.MAPE), example(t, "map-t").Domains()...)
	r := newRig(t, buildTable(t, domains))
	pieces := craft.Fragments(down4.UDP(80, 1232, data(1000)), 800, 1)
	r.send(internet, down4.UDP(80, 1232, nil), down4.UDP(80, 9, nil), pieces[0])

	r.Use(relay.NewSetup(buildTable(t, domains[1:]), r.ports[internet], r.ports[access], r.setup))
	r.send(internet, pieces[1])
	r.Unsent(1)
	c := r.counters()
	if d := c.Domains[0]; len(c.Domains) != 1 || d.Name != "residential" || d.Down.Packets != 3 || slices.Max(d.Dropped) != 1 {
		t.Errorf("got %+v", c.Domains)
	}
	r.expectVerdicts(map[string]uint64{"forwarded": 2, "excluded_port": 1, "tx_full": 1})
}

func TestWatchPicksFrames(t *testing.T) {
	prefix := netip.MustParsePrefix
	for want, filter := range map[string]relay.Filter{
		"down up spoofed other": {},
		"down up spoofed":       {Prefix: prefix("192.0.2.18/32")},
		"down up":               {Prefix: prefix("2001:db8:12:3400::/56"), Port: 1232},
		"spoofed":               {Verdict: "dropped"},
		"other":                 {Verdict: "forwarded", Port: 5000},
		"":                      {Verdict: "no_rule"},
	} {
		r := newRig(t, example(t, "map-t"))
		var name string
		var seen []string
		r.Watch(filter, func(e *relay.Event) {
			if seen = append(seen, name); e.Domain != "residential" || e.Rule != 1 || e.Dropped == (len(e.Sent.Extras) == 1) {
				t.Errorf("%s: %+v", name, e)
			}
		})
		send := func(as string, from pktio.Port, packet []byte) {
			name = as
			r.send(from, packet)
		}
		send("down", internet, down4.UDP(80, 1232, nil))
		send("up", access, up6.UDP(1232, 80, nil))
		send("spoofed", access, up6.UDP(1236, 80, nil))
		send("other", internet, ip(host4, "192.0.2.7").UDP(80, 5000, nil))
		if got := strings.Join(seen, " "); got != want {
			t.Errorf("%+v picked %q, want %q", filter, got, want)
		}
	}
}

func TestNothingIsAllocatedForAPacket(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	r := newRig(t, buildTable(t, sample.Domains(random, sample.Modes...)))
	for from, frames := range oddFrames(r, random, 2000) {
		l := newLoad(frames)
		once := func() {
			for range len(frames) / pktio.MaxBurst {
				r.now += 1e8
				r.Process(l.next(), from, r.now)
			}
		}
		if once(); testing.AllocsPerRun(3, once) > 0 {
			t.Errorf("frames from the %s port allocate", from)
		}
	}
}
