package relay_test

import (
	"math/rand/v2"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	. "softwired/internal/testkit/rig"
	"softwired/internal/testkit/sample"
	"softwired/internal/tools/craft"
	"softwired/internal/tools/lookup"
	"softwired/internal/tools/traffic"
	"softwired/pktio"
	"softwired/relay"
	"softwired/rules"
)

func TestEveryExampleRelaysInPlace(t *testing.T) {
	paths, _ := filepath.Glob("../deploy/examples/*.toml")
	modes := map[rules.Mode]bool{}
	for _, path := range paths {
		table := Example(t, strings.TrimSuffix(filepath.Base(path), ".toml"))
		modes[table.Domains()[0].Mode] = true
		r := NewRig(t, table)
		for _, f := range Flows(t, table, 50, rand.New(rand.NewPCG(1, 1))) {
			for from, x := range map[pktio.Port]traffic.Exchange{Internet: f.Down(100), Access: f.Up(1300)} {
				var b pktio.Burst
				b.Load(nil, r.Link(from).Frame(x.In))
				b.Links = r.Setup.LinksOf(from)
				r.Process(&b, 0)
				if len(b.Extras) > 0 {
					t.Errorf("%s: %+v was copied", path, f)
				}
				r.Expect(r.Collect(&b), Internet+Access-from, x.Out)
			}
		}
	}
	if len(modes) != len(sample.Modes) {
		t.Errorf("the examples cover only %v", modes)
	}
}

func TestAPacketThatStaysOneIsNeverCopied(t *testing.T) {
	for seed, mode := range sample.Modes {
		random := rand.New(rand.NewPCG(uint64(seed), 8))
		r := NewRig(t, BuildTable(t, sample.Domains(random, mode))).Slow()
		for from, frames := range OddFrames(r, random, 300) {
			for _, frame := range frames {
				var b pktio.Burst
				before := r.Counters()
				b.Load(nil, frame)
				b.Links = r.Setup.LinksOf(from)
				r.Process(&b, 0)
				after := r.Counters()
				if after.Forwarded == before.Forwarded+1 && b.Frames[0].Out == pktio.Nowhere {
					t.Fatalf("%s: this left as a copy: %x", mode, frame)
				}
			}
		}
	}
}

func TestLookupAgreesWithWherePacketsGo(t *testing.T) {
	for seed := range uint64(40) {
		random := rand.New(rand.NewPCG(seed, 2))
		domains := sample.Domains(random, sample.Modes[:len(sample.Modes)-int(seed%2)]...) // with and without siit
		r := NewRig(t, BuildTable(t, domains))
		for range 200 {
			at := sample.Subscriber(random, &domains[random.IntN(len(domains))])
			from := craft.IP{Src: Addr("203.0.113.5"), Dst: at.Addr()}
			if at.Addr().Is6() {
				from.Src = Addr("2001:db8::5")
			}
			answers, err := lookup.Query(r.Table, at.String())
			out := r.Send(Internet, from.UDP(53, int(at.Port()), nil))
			if len(out) != len(answers) {
				t.Fatalf("seed %d, %s: lookup says %+v, %v, and out came %v", seed, at, answers, err, out)
			}
			for i, a := range answers {
				p, _ := craft.Read(out[i].Packet())
				want := []netip.Addr{a.TunnelEndpoint, a.IPv6Address}
				if p.Dst != want[slices.IndexFunc(want, netip.Addr.IsValid)] {
					t.Fatalf("seed %d: lookup says %+v, and out came %v", seed, a, out)
				}
			}
		}
	}
}

func TestCountersFollowTheirDomainAcrossTables(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	domains := append(sample.Domains(random, rules.MAPE), Example(t, "map-t").Domains()...)
	r := NewRig(t, BuildTable(t, domains))
	pieces := craft.Fragments(Down4.UDP(80, 1232, Data(1000)), 800, 1)
	r.Send(Internet, Down4.UDP(80, 1232, nil), Down4.UDP(80, 9, nil), pieces[0])

	r.Use(relay.NewSetup(BuildTable(t, domains[1:]), r.Ports[Internet:], r.Setup))
	r.Send(Internet, pieces[1])
	r.Unsent(1)
	c := r.Counters()
	d := c.Domains[0]
	if len(c.Domains) != 1 || d.Name != "residential" || d.Down.Packets != 3 || slices.Max(d.Dropped) != 1 {
		t.Errorf("got %+v", c.Domains)
	}
	r.ExpectVerdicts(map[string]uint64{"forwarded": 2, "excluded_port": 1, "tx_full": 1})
}

func TestNothingIsAllocatedForAPacket(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	r := NewRig(t, BuildTable(t, sample.Domains(random, sample.Modes...)))
	for from, frames := range OddFrames(r, random, 2000) {
		l := traffic.NewPlayer(frames, r.Setup.LinksOf(from))
		once := func() {
			for range len(frames) / pktio.MaxBurst {
				r.Now += 1e8
				r.Process(l.Next(), r.Now)
			}
		}
		once()
		if testing.AllocsPerRun(3, once) > 0 {
			t.Errorf("frames from the %s port allocate", from)
		}
	}
}
