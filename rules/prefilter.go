package rules

import "net/netip"

// A Prefilter is a bitmap in which an address whose bit is clear is surely no subscriber's. That
// shows most of the internet to be remote, in one load. An address whose bit is set may be remote too:
// Remote and Remote6 decide.
type Prefilter struct {
	IPv4 [1 << 10]uint64 // a bit for each /16
	IPv6 [1 << 10]uint64 // a bit for each value of (Hi & Mask) * HashFactor >> 48; martians have none
	Mask uint64
}

// HashFactor spreads IPv6 prefixes over a Prefilter.
const HashFactor = 0x9e3779b97f4a7c15

// Prefilter returns the table's prefilter. The caller must not change it.
func (t *Table) Prefilter() *Prefilter { return t.prefilter }

func (s *Prefilter) catches(ip uint32) bool { return s.IPv4[ip>>22]&(1<<(ip>>16&63)) != 0 }

func (s *Prefilter) add4(ip uint32, length int) {
	for i := range uint32(1) << max(16-length, 0) {
		bit := ip>>16 + i
		s.IPv4[bit>>6] |= 1 << (bit & 63)
	}
}

func (s *Prefilter) set6(prefixes []netip.Prefix) {
	s.Mask = ^uint64(0)
	for _, p := range prefixes {
		if p.IsValid() {
			s.Mask &= span(0, p.Bits()).Hi
		}
	}
	for _, p := range prefixes {
		bit := AddrFrom(p.Addr()).Hi & s.Mask * HashFactor >> 48
		if p.IsValid() {
			s.IPv6[bit>>6] |= 1 << (bit & 63)
		}
	}
}

// Remote reports whether ip is an ordinary host on the internet: not claimed, not reserved, and not a private
// address that some domain refuses.
func (t *Table) Remote(ip uint32) bool { return !t.prefilter.catches(ip) || t.isUnclaimed(ip) }

func (t *Table) isUnclaimed(ip uint32) bool {
	isRefused := t.refusesPrivate && ipv4(ip).Private()
	return !isRefused && t.trie.lookup(ip) == 0
}

// Remote6 reports whether a is an ordinary IPv6 host on the internet.
func (t *Table) Remote6(a Addr) bool {
	return !a.Is4() && a.Forwardable() && t.globals.lookup(a) == none
}
