package rules

import "net/netip"

// This file knows the special-purpose addresses of RFC 6890. Those for documentation, benchmarks and private use
// are forwarded, because labs and access networks live in them.

// unforwardable4 are the IPv4 prefixes that a router forwards nothing from or to. Of 192.0.0.0/24, the addresses of
// DS-Lite and the two anycast ones are forwarded.
var unforwardable4 = prefixes(
	"0.0.0.0/8", "127.0.0.0/8", "169.254.0.0/16", "224.0.0.0/3",
	"192.0.0.8/32", "192.0.0.11/32", "192.0.0.12/30", "192.0.0.16/28", "192.0.0.32/27", "192.0.0.64/26",
	"192.0.0.128/25",
)

// private4 are the prefixes that mean something else in each network (RFC 1918 and 6598).
var private4 = prefixes("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10")

// forwardable6 are the parts of 2001::/23, the IETF's block, that have been given a use which crosses routers.
var forwardable6 = prefixes(
	"2001::/32", "2001:1::/126", "2001:2::/48", "2001:3::/32", "2001:4:112::/48", "2001:20::/27",
)

var (
	wellKnownPrefix = netip.MustParsePrefix("64:ff9b::/96")
	sixToFour       = netip.MustParsePrefix("2002::/16")
)

func prefixes(texts ...string) (all []netip.Prefix) {
	for _, text := range texts {
		all = append(all, netip.MustParsePrefix(text))
	}
	return all
}

func (a Addr) isIn(list []netip.Prefix) bool {
	ip := a.IP()
	for _, p := range list {
		if p.Contains(ip) {
			return true
		}
	}
	return false
}

// Forwardable reports whether a router may forward packets from or to a. No martian is.
func (a Addr) Forwardable() bool {
	const linkLocal, ietf4, ietf6 = 169<<8 | 254, 192 << 16, 0x2001 << 7
	switch {
	case a.Martian():
		return false
	case !a.Is4():
		return a.Hi>>41 != ietf6 || a.isIn(forwardable6)
	case a.Lo>>8 == ietf4:
		return !a.isIn(unforwardable4)
	}
	return a.Lo>>16 != linkLocal
}

// Private reports whether a is a private or a shared IPv4 address.
func (a Addr) Private() bool {
	return a.Is4() && a.isIn(private4)
}

// IsWellKnown reports whether p is the prefix that any network may use for its translator (RFC 6052, 2.1).
func IsWellKnown(p netip.Prefix) bool { return p == wellKnownPrefix }

// isGlobalOnly reports whether a rule writes IPv4 addresses into a prefix that the whole internet shares, where a
// private one could be anybody's (RFC 6052, 3.1, and RFC 3056, 9).
func isGlobalOnly(d *Domain, l *layout, relay netip.Prefix) bool {
	is6to4 := sixToFour.Contains(l.inner.Addr()) && l.outer.Addr().Is4() && l.inner.Bits() == 16+l.outer.Bits()
	return !d.AllowPrivate && (is6to4 || d.Mode.Translates() && IsWellKnown(relay))
}
