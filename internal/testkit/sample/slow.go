package sample

import (
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"softwired/rules"
)

// Addresses here are strings of 0 and 1, cut and joined as the specifications draw them.

func bitsOf(a netip.Addr) (s string) {
	for _, b := range a.AsSlice() {
		s += number(int(b), 8)
	}
	return s
}

func head(p netip.Prefix) string     { return bitsOf(p.Addr())[:p.Bits()] }
func number(n, width int) string     { return fmt.Sprintf("%064b", n)[64-width:] }
func zeros(n int) string             { return strings.Repeat("0", n) }
func fit(s string, width int) string { return (s + zeros(width))[:width] }

func address(s string) netip.Addr {
	var b []byte
	for ; s != ""; s = s[8:] {
		n, _ := strconv.ParseUint(s[:8], 2, 8)
		b = append(b, byte(n))
	}
	a, _ := netip.AddrFromSlice(b)
	return a
}

func sides(d *rules.Domain, r *rules.Rule) (inner, outer netip.Prefix) {
	switch d.Mode {
	case rules.SAM:
		return r.GlobalPrefix, r.TransitPrefix
	case rules.SixRD:
		return r.IPv6Prefix, r.IPv4Prefix
	}
	return r.IPv4Prefix, r.IPv6Prefix
}

// Find searches every rule and binding for the holder of an address and port. It returns the
// holder's address on the access network and its domain, or the zero address.
func Find(domains []rules.Domain, at netip.AddrPort) (to netip.Addr, domain string) {
	longest := -1
	offer := func(d *rules.Domain, length int, holder netip.Addr) {
		if length > longest || length == longest && holder.IsValid() {
			longest = length
			to = holder
			domain = d.Name
		}
	}
	ip := bitsOf(at.Addr())
	port := number(int(at.Port()), 16)
	for i := range domains {
		d := &domains[i]
		if d.Mode == rules.SIIT && longest < 0 && at.Addr().Is4() {
			offer(d, 0, Embed(d.DMR, at.Addr()))
		}
		for _, b := range d.Bindings {
			psid, ok := mapPSID(port, d.PSIDOffset, int(b.PSIDLength))
			if netip.AddrFrom4(b.IPv4) != at.Addr() {
				continue
			}
			if ok && psid == number(int(b.PSID), int(b.PSIDLength)) {
				offer(d, 32, netip.AddrFrom16(b.IPv6))
			} else {
				offer(d, 32, netip.Addr{})
			}
		}
		for _, r := range d.Rules {
			if inner, outer := sides(d, &r); inner.Contains(at.Addr()) {
				offer(d, inner.Bits(), address(mapRule(d, &r, head(outer), ip, ip[inner.Bits():], port)))
			}
		}
	}
	return to, domain
}

// Embed is RFC 6052, 2.2.
func Embed(prefix netip.Prefix, ip netip.Addr) netip.Addr {
	s := head(prefix) + bitsOf(ip)
	if prefix.Bits() < 96 {
		s = s[:64] + zeros(8) + s[64:]
	}
	return address(fit(s, 128))
}

func mapPSID(port string, offset, length int) (string, bool) {
	return port[offset : offset+length], length == 0 || offset == 0 || port[:offset] != zeros(offset)
}

// mapRule returns "" for a port that the rule gives to nobody.
func mapRule(d *rules.Domain, r *rules.Rule, outer, ip, host, port string) string {
	switch d.Mode {
	case rules.MAPT, rules.MAPE:
		return mapMAP(d, r, outer, ip, host, port)
	case rules.DIVIPD, rules.DIVIPDE:
		n, _ := strconv.ParseInt(port, 2, 32)
		psid := number(int(n)/r.ContiguousPorts%r.SharingRatio, len(strconv.FormatInt(int64(2*r.SharingRatio-1), 2))-1)
		lastRange := 65536/r.ContiguousPorts/r.SharingRatio - 1
		if psid != "" && (n < 1024 || int(n)/(r.ContiguousPorts*r.SharingRatio) > lastRange) {
			return ""
		}
		return fit(outer+host+psid, 64) + zeros(8) + ip + fit(psid, 16) + number(32+len(psid), 8)
	case rules.SIIT:
		return fit(outer+host, 128)
	case rules.SAM, rules.SixRD:
		if len(ip) == 32 {
			host += port
		}
		return fit(outer+host, d.BRAddress.BitLen())
	}
	return map4rd(d, r, outer, ip, host, port)
}

func mapMAP(d *rules.Domain, r *rules.Rule, outer, ip, host, port string) string {
	psid, ok := mapPSID(port, r.PSIDOffset, max(r.EALength-len(host), r.PSIDLength))
	if !ok || r.PSIDLength > 0 && psid != number(r.PSID, r.PSIDLength) {
		return ""
	}
	if d.Mode == rules.MAPE && r.EALength < len(host) && !d.IPv4IID {
		ip = fit(ip[:32-len(host)+r.EALength], 32)
	}
	iid := zeros(16) + ip + zeros(16-len(psid)) + psid
	if d.LegacyIID {
		iid = iid[8:] + zeros(8)
	}
	if d.IPv4IID {
		iid = zeros(32) + ip
	}
	prefix := outer + (host + psid)[:r.EALength]
	return prefix + (zeros(64) + iid)[len(prefix):]
}

func map4rd(d *rules.Domain, r *rules.Rule, outer, ip, host, port string) string {
	reversed := []byte(port[1:15])
	slices.Reverse(reversed)
	if port[:4] == "0000" {
		reversed = nil
	}
	prefix := outer + host + string(reversed)
	if r.CEPrefixLength > 0 {
		prefix = fit(prefix, r.CEPrefixLength) + number(r.Suffix, r.SuffixLength)
	}
	tag := number(0x02005efe, 32)
	if d.PlainIID {
		tag = zeros(32)
	}
	if d.Mode == rules.FourRDE {
		ip = zeros(32)
	}
	return fit(prefix, 64) + tag + ip
}

// MaySend reports whether an address on the access network may send as an address and port. Only the holder may,
// but an explicit mapping ignores the bits after those that it sets (RFC 7757, 3.3.2).
func MaySend(domains []rules.Domain, sender netip.Addr, as netip.AddrPort) bool {
	holder, _ := Find(domains, as)
	for _, d := range domains {
		for _, r := range d.Rules {
			if d.Mode == rules.SIIT && r.IPv4Prefix.Contains(as.Addr()) && r.IPv6Prefix.Contains(holder) &&
				netip.PrefixFrom(holder, r.IPv6Prefix.Bits()+32-r.IPv4Prefix.Bits()).Contains(sender) {
				return true
			}
		}
	}
	return holder == sender
}
