// Package sample makes random domains for property tests, and maps them the slow and obvious way.
package sample

import (
	"fmt"
	"math/rand/v2"
	"net/netip"

	"softwired/internal/tools/traffic"
	"softwired/rules"
)

// Modes are all the modes.
var Modes = []rules.Mode{
	rules.MAPT, rules.MAPE, rules.FourViaSix, rules.FourRDT, rules.FourRDE, rules.DIVIPD, rules.DIVIPDE,
	rules.FourOverSix, rules.LW4o6, rules.SAM, rules.SixRD, rules.SIIT,
}

// Pool holds every IPv4 subscriber. It is small, so that prefixes nest.
var Pool = netip.MustParsePrefix("100.64.0.0/14")

type maker struct {
	*rand.Rand
	taken  map[netip.Prefix]bool
	blocks int // of outer addresses that were given out
}

// Domains returns a valid domain of each of the modes.
func Domains(random *rand.Rand, modes ...rules.Mode) (all []rules.Domain) {
	m := &maker{Rand: random, taken: map[netip.Prefix]bool{}}
	for i, mode := range modes {
		all = append(all, m.domain(i, mode))
	}
	return all
}

func (m *maker) between(low, high int) int { return low + m.IntN(high-low+1) }
func (m *maker) coin() bool                { return m.IntN(2) == 0 }

func (m *maker) prefixIn(block netip.Prefix, length int) netip.Prefix {
	return netip.PrefixFrom(traffic.Within(block, m.Rand), length).Masked()
}

func (m *maker) inner4(shortest int) netip.Prefix {
	for {
		if p := m.prefixIn(Pool, m.between(shortest, 32)); !m.taken[p] {
			m.taken[p] = true
			return p
		}
	}
}

// block6 returns a prefix of 16 bits or more that overlaps no other.
func (m *maker) block6(length int) netip.Prefix {
	m.blocks++
	return m.prefixIn(netip.MustParsePrefix(fmt.Sprintf("%x::/16", 0x3000+m.blocks)), length)
}

func (m *maker) domain(index int, mode rules.Mode) rules.Domain {
	d := rules.Domain{
		Name: fmt.Sprint(mode, " ", index), Mode: mode, LegacyIID: mode == rules.MAPE && m.coin(), PlainIID: m.coin(),
	}
	d.IPv4IID = index%4 == 3 && !d.LegacyIID
	d.DMR = m.block6([]int{32, 40, 48, 56, 64, 96}[m.IntN(6)])
	d.AFTRPrefix = m.block6(64)
	d.BRAddress = m.block6(128).Addr()
	if d.DMR.Bits() == 96 {
		d.DMR = netip.PrefixFrom(m.block6(64).Addr(), 96) // the u octet is zero
	}
	if mode == rules.SixRD || mode == rules.SAM && m.coin() {
		d.BRAddress = netip.AddrFrom4([4]byte{172, 16, 0, byte(1 + index)})
	}
	if mode == rules.LW4o6 {
		d.PSIDOffset = m.between(0, 6)
	}
	for range m.between(1, 4) {
		if mode.HasBindings() {
			m.bind(&d)
		} else {
			d.Rules = append(d.Rules, m.rule(&d))
		}
	}
	return d
}

// bind gives out one address, in shares of mixed sizes, with gaps.
func (m *maker) bind(d *rules.Domain) {
	ip := m.inner4(32).Addr().As4()
	deepest := 0
	if d.Mode == rules.LW4o6 {
		deepest = m.between(0, 16-d.PSIDOffset)
	}
	var split func(psid, length int)
	split = func(psid, length int) {
		if length < deepest && m.IntN(8) > 0 {
			first := m.IntN(2)
			split(2*psid+first, length+1)
			if m.coin() {
				split(2*psid+1-first, length+1)
			}
			return
		}
		b := rules.Binding{IPv4: ip, IPv6: m.block6(128).Addr().As16(), PSID: uint16(psid), PSIDLength: uint8(length)}
		if m.IntN(4) == 0 {
			b.BRAddress = m.block6(128).Addr().As16()
		}
		d.Bindings = append(d.Bindings, b)
	}
	split(0, 0)
}

func (m *maker) rule(d *rules.Domain) rules.Rule {
	r := rules.Rule{IPv4Prefix: m.inner4(15)}
	host := 32 - r.IPv4Prefix.Bits()
	switch d.Mode {
	case rules.MAPT, rules.MAPE:
		r.PSIDOffset = m.between(0, 8)
		r.EALength = m.between(max(host-4, 0), host+16-r.PSIDOffset)
		if r.EALength == host && m.coin() {
			r.PSIDLength = m.between(1, 6)
			r.PSID = m.IntN(1 << r.PSIDLength)
		}
		r.IPv6Prefix = m.block6(m.between(16, 72-r.EALength))
	case rules.DIVIPD, rules.DIVIPDE:
		k := m.between(0, 8)
		r.SharingRatio = 1 << k
		r.ContiguousPorts = 1 << m.between(0, 14-k)
		r.IPv6Prefix = m.block6(m.between(16, 64-host-k))
		if k > 1 && m.coin() {
			r.SharingRatio -= m.IntN(r.SharingRatio / 2)
			r.ContiguousPorts = m.between(1, r.ContiguousPorts)
		}
	case rules.SIIT:
		r.IPv6Prefix = m.block6(m.between(16, 128-host))
	case rules.SixRD:
		r.IPv4Prefix = m.transit4()
		r.IPv6Prefix = m.block6(m.between(16, 40))
	case rules.SAM:
		r = (rules.Rule{GlobalPrefix: r.IPv4Prefix, TransitPrefix: m.block6(m.between(16, 120))})
		if m.coin() {
			r.GlobalPrefix = m.block6(m.between(16, 100))
		}
		if d.BRAddress.Is4() {
			r.TransitPrefix = m.transit4()
		}
	default:
		r.IPv6Prefix = m.block6(m.between(16, 44))
		if m.coin() {
			r.CEPrefixLength = m.between(r.IPv6Prefix.Bits(), min(64, r.IPv6Prefix.Bits()+host+11))
			r.SuffixLength = m.between(0, min(4, 64-r.CEPrefixLength))
			r.Suffix = m.IntN(1 << r.SuffixLength)
		}
		if d.Mode != rules.FourViaSix && m.coin() {
			r.AFTRPrefix = m.block6(64)
		}
	}
	return r
}

func (m *maker) transit4() netip.Prefix {
	for {
		if block := netip.MustParsePrefix(fmt.Sprintf("%d.0.0.0/8", m.between(1, 99))); !m.taken[block] {
			m.taken[block] = true
			return m.prefixIn(block, m.between(8, 24))
		}
	}
}

// Subscriber returns a random address and port under one of the domain's rules or bindings.
func Subscriber(random *rand.Rand, d *rules.Domain) netip.AddrPort {
	port := uint16(random.Uint32() >> (random.IntN(8) / 7 * 20)) // low ports are a case of their own
	if len(d.Bindings) > 0 {
		b := d.Bindings[random.IntN(len(d.Bindings))]
		shift := 16 - d.PSIDOffset - int(b.PSIDLength)
		if random.IntN(4) > 0 {
			port = port&^((1<<b.PSIDLength-1)<<shift) | b.PSID<<shift
		}
		return netip.AddrPortFrom(netip.AddrFrom4(b.IPv4), port)
	}
	inner, _ := sides(d, &d.Rules[random.IntN(len(d.Rules))])
	return netip.AddrPortFrom(traffic.Within(inner, random), port)
}
