package rules_test

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"softwired/internal/testkit/sample"
	"softwired/internal/tools/traffic"
	"softwired/rules"
)

// eachTable tries many random tables: of each mode alone, and of all at once.
func eachTable(t *testing.T, try func(t *testing.T, random *rand.Rand, domains []rules.Domain, table *rules.Table)) {
	mixes := map[string][]rules.Mode{"all": sample.Modes}
	for _, mode := range sample.Modes {
		mixes[string(mode)] = []rules.Mode{mode}
	}
	for name, modes := range mixes {
		t.Run(name, func(t *testing.T) {
			for seed := range uint64(rounds(60)) {
				random := rand.New(rand.NewPCG(seed, 1))
				domains := sample.Domains(random, modes...)
				table, err := rules.Build(domains)
				if err != nil {
					t.Fatalf("seed %d: %v", seed, err)
				}
				try(t, random, domains, table)
				if t.Failed() {
					t.Fatalf("seed %d: %+v", seed, domains)
				}
			}
		})
	}
}

func rounds(n int) int {
	if testing.Short() {
		return n / 10
	}
	return n
}

func anyone(random *rand.Rand, domains []rules.Domain) netip.AddrPort {
	if random.IntN(10) == 0 {
		return netip.AddrPortFrom(traffic.Within(sample.Pool, random), uint16(random.Uint32()))
	}
	return sample.Subscriber(random, &domains[random.IntN(len(domains))])
}

func TestTableAgreesWithLinearSearch(t *testing.T) {
	eachTable(t, func(t *testing.T, random *rand.Rand, domains []rules.Domain, table *rules.Table) {
		for range 100 {
			at := anyone(random, domains)
			want, domain := sample.Find(domains, at)
			a := rules.AddrFrom(at.Addr())
			m := table.Find(a, int(at.Port()))
			burst := []rules.Query{{To: a, IP: uint32(a.Lo), Port: at.Port()}}
			twin := slices.Clone(burst)
			if a.Is4() {
				table.Resolve(burst)
				rules.ResolvePortably(table, twin)
				if twin[0].Path != burst[0].Path || twin[0].Path != 0 && twin[0].To != burst[0].To {
					t.Errorf("%s: Resolve gives %+v, and its twin %+v", at, burst[0], twin[0])
				}
			} else {
				table.Resolve6(burst)
			}
			switch found := m.Miss == rules.Found; {
			case found != want.IsValid() || found != (burst[0].Path != 0):
				t.Errorf("%s: Find gives %+v and Resolve %+v, want %s", at, m, burst[0], want)
			case found && (m.To.IP() != want || domains[table.Paths()[m.Path].Domain].Name != domain):
				t.Errorf("%s goes to %s, want %s in %s", at, m.To.IP(), want, domain)
			case found && (burst[0].To != m.To || burst[0].Path != m.Path):
				t.Errorf("%s: Resolve gives %+v, and Find %+v", at, burst[0], m)
			}
		}
	})
}

func TestTranslatedSourcesMapBack(t *testing.T) {
	eachTable(t, func(t *testing.T, random *rand.Rand, domains []rules.Domain, table *rules.Table) {
		for range 100 {
			at := anyone(random, domains)
			to, _ := sample.Find(domains, at)
			port := int(at.Port())
			m := table.Find(rules.AddrFrom(at.Addr()), port)
			if !to.Is6() {
				continue
			}
			ip, back := table.Source(rules.AddrFrom(to), port)
			translates := table.Paths()[m.Path].Translates
			if translates != (back.Miss == rules.Found) || translates && ip.IP() != at.Addr() {
				t.Errorf("%s goes to %s, which maps back to %s (%+v)", at, to, ip.IP(), back)
			}
			forged := to.As16()
			forged[random.IntN(16)] ^= 1 << random.IntN(8)
			if ip, m := table.Source(rules.AddrFrom(netip.AddrFrom16(forged)), port); m.Miss == rules.Found {
				holder, _ := sample.Find(domains, netip.AddrPortFrom(ip.IP(), at.Port()))
				if !sample.MaySend(domains, netip.AddrFrom16(forged), netip.AddrPortFrom(ip.IP(), at.Port())) {
					t.Errorf("%s may send as %s port %d, which is held by %s",
						netip.AddrFrom16(forged), ip.IP(), port, holder)
				}
			}
		}
	})
}

func holds(s rules.Subscriber, port int) bool {
	return slices.ContainsFunc(s.Ports.Ranges(), func(r [2]int) bool { return r[0] <= port && port <= r[1] })
}

func TestHolderAndDelegationAgree(t *testing.T) {
	eachTable(t, func(t *testing.T, random *rand.Rand, domains []rules.Domain, table *rules.Table) {
		for range 30 {
			at := anyone(random, domains)
			to, _ := sample.Find(domains, at)
			s, err := table.Holder(at.Addr(), int(at.Port()))
			if (err == nil) != to.IsValid() {
				t.Fatalf("%s: %v, want %s", at, err, to)
			}
			if err != nil || s.Ports.Reversed && at.Port() < 4096 { // 4rd sends those to PSID 0, which may not use them
				continue
			}
			if s.OuterAddress != to || !s.Outer.Contains(to) || !s.Inner.Contains(at.Addr()) ||
				!holds(s, int(at.Port())) {
				t.Errorf("%s goes to %s, but its holder is %+v", at, to, s)
			}
			back, err := table.Delegation(s.Outer)
			if !slices.ContainsFunc(back, func(b rules.Subscriber) bool {
				return b.Inner == s.Inner && b.Ports == s.Ports
			}) {
				t.Errorf("%s is held by %+v, whose prefix gets %+v, %v", at, s, back, err)
			}
		}
	})
}

func TestPortSetsNeverOverlap(t *testing.T) {
	eachTable(t, func(t *testing.T, random *rand.Rand, domains []rules.Domain, table *rules.Table) {
		ip := anyone(random, domains).Addr()
		owners := map[int]netip.Prefix{}
		seen := map[netip.Prefix]bool{}
		for range 300 {
			s, err := table.Holder(ip, 4096+random.IntN(1<<16-4096))
			if err != nil || seen[s.Outer] {
				continue
			}
			seen[s.Outer] = true
			for _, r := range s.Ports.Ranges() {
				for port := r[0]; port <= r[1]; port++ {
					if other, taken := owners[port]; taken {
						t.Fatalf("port %d of %s belongs to both %s and %s", port, ip, other, s.Outer)
					}
					owners[port] = s.Outer
					if to := table.Find(rules.AddrFrom(ip), port).To.IP(); !s.Outer.Contains(to) {
						t.Fatalf("port %d of %s belongs to %s, but goes to %s", port, ip, s.Outer, to)
					}
				}
			}
		}
	})
}

func TestPrefixesCoverExactlyWhatIsClaimed(t *testing.T) {
	eachTable(t, func(t *testing.T, random *rand.Rand, domains []rules.Domain, table *rules.Table) {
		internet, _ := table.Prefixes()
		for range 100 {
			ip := anyone(random, domains).Addr()
			if random.IntN(2) == 0 {
				ip = ip.Next()
			}
			covers := slices.DeleteFunc(slices.Clone(internet), func(p netip.Prefix) bool { return !p.Contains(ip) })
			claimed := table.Find(rules.AddrFrom(ip), rules.NoPort).Claimed
			if len(covers) > 1 || claimed != (len(covers) == 1) {
				t.Errorf("%s: claimed is %v, and it is in %v", ip, claimed, covers)
			}
		}
	})
}
