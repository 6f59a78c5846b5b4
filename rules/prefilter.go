package rules

import (
	"net/netip"

	"softwired/internal/sys/lanes"
)

// Prefilters show most of the internet to be remote, in one load. One catches each IPv4 address that is not, and the
// other the first word of each subscriber's IPv6 address. The caller must not change them.
func (t *Table) Prefilters() (v4, v6 *lanes.Bitmap) { return t.prefilter4, t.prefilter6 }

func addPrefix(b *lanes.Bitmap, ip uint32, length int) {
	for i := range uint32(1) << max(16-length, 0) {
		b.Add(ip + i<<16)
	}
}

func newPrefilter6(prefixes []netip.Prefix) *lanes.Bitmap {
	b := &lanes.Bitmap{Mask: 1<<32 - 1, Factor: lanes.HashFactor}
	for _, p := range prefixes {
		if p.IsValid() {
			b.Mask &= span(0, p.Bits()).Words()[0]
		}
	}
	for _, p := range prefixes {
		if p.IsValid() {
			b.Add(AddrFrom(p.Addr()).Words()[0])
		}
	}
	return b
}

// Remote reports whether ip is an ordinary host on the internet: not claimed, not reserved, and not a private
// address that some domain refuses.
func (t *Table) Remote(ip uint32) bool { return !t.prefilter4.MayHave(ip) || t.isUnclaimed(ip) }

func (t *Table) isUnclaimed(ip uint32) bool {
	isRefused := t.refusesPrivate && ipv4(ip).Private()
	return !isRefused && t.trie.lookup(ip) == 0
}

// Remote6 reports whether a is an ordinary IPv6 host on the internet.
func (t *Table) Remote6(a Addr) bool {
	return !a.Is4() && a.Forwardable() && t.globals.lookup(a) == none
}
