package ce

import (
	"encoding/binary"
	"hash/crc32"
	"net"
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"softwired/relay"
)

const rulePriority = 464

// mark is the CE's packet mark and routing table. It comes from the name, so that a later start finds it.
func (h *host) mark() uint32 { return 0x46400000 | crc32.ChecksumIEEE([]byte(h.Interface))&0xffff }

func (h *host) table(family nftables.TableFamily) *nftables.Table {
	return &nftables.Table{Name: "softwired-" + h.Interface, Family: family}
}

// clearRules removes what outlives the device.
func (h *host) clearRules() {
	for _, family := range []nftables.TableFamily{nftables.TableFamilyIPv4, nftables.TableFamilyIPv6} {
		var nft nftables.Conn
		nft.DelTable(h.table(family))
		_ = nft.Flush() // it is seldom there
	}
	rule := netlink.NewRule()
	rule.Family, rule.Table, rule.Priority = netlink.FAMILY_V6, int(h.mark()), rulePriority
	_ = netlink.RuleDel(rule)
}

// A clause is a part of an nftables rule.
type clause = []expr.Any

// addChain adds a chain, and returns a function that adds a rule to it.
func addChain(nft *nftables.Conn, table *nftables.Table, name string, kind nftables.ChainType, hook *nftables.ChainHook, priority *nftables.ChainPriority) func(...clause) {
	chain := nft.AddChain(&nftables.Chain{Table: table, Name: name, Type: kind, Hooknum: hook, Priority: priority})
	return func(clauses ...clause) {
		nft.AddRule(&nftables.Rule{Table: table, Chain: chain, Exprs: slices.Concat(clauses...)})
	}
}

func meta(key expr.MetaKey, value []byte) clause {
	return clause{&expr.Meta{Key: key, Register: 1}, &expr.Cmp{Register: 1, Data: value}}
}

func masked(load expr.Any, op expr.CmpOp, value, mask []byte) clause {
	value = slices.Clone(value)
	for i := range value {
		value[i] &= mask[i]
	}
	return clause{
		load, &expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: uint32(len(mask)), Mask: mask, Xor: make([]byte, len(mask))},
		&expr.Cmp{Op: op, Register: 1, Data: value},
	}
}

func field(base expr.PayloadBase, offset uint32, op expr.CmpOp, value, mask []byte) clause {
	return masked(&expr.Payload{DestRegister: 1, Base: base, Offset: offset, Len: uint32(len(value))}, op, value, mask)
}

func port(n int) []byte { return binary.BigEndian.AppendUint16(nil, uint16(n)) }

// nat rewrites to an address and, unless first is 0, a run of ports.
func nat(kind expr.NATType, to netip.Addr, first, last int) clause {
	c, action := clause{&expr.Immediate{Register: 1, Data: to.AsSlice()}}, &expr.NAT{Type: kind, Family: unix.NFPROTO_IPV4, RegAddrMin: 1}
	if first != 0 {
		c = append(c, &expr.Immediate{Register: 2, Data: port(first)}, &expr.Immediate{Register: 3, Data: port(last)})
		action.RegProtoMin, action.RegProtoMax, action.Specified = 2, 3, true
	}
	return append(c, action)
}

func (h *host) addNAT(public netip.Prefix, home relay.Home) error {
	const source, destination, destinationPort = 12, 16, 2
	var nft nftables.Conn
	var (
		table      = nft.AddTable(h.table(nftables.TableFamilyIPv4))
		name       = append([]byte(h.Interface), 0)
		from, into = meta(expr.MetaKeyIIFNAME, name), meta(expr.MetaKeyOIFNAME, name)
		protocol   = func(n byte) clause { return meta(expr.MetaKeyL4PROTO, []byte{n}) }
		toPublic   = field(expr.PayloadBaseNetworkHeader, destination, expr.CmpOpEq, public.Addr().AsSlice(), net.CIDRMask(32, 32))
		drop       = clause{&expr.Verdict{Kind: expr.VerdictDrop}}

		arriving = addChain(&nft, table, "arriving", nftables.ChainTypeNAT, nftables.ChainHookPrerouting, nftables.ChainPriorityNATDest)
		leaving  = addChain(&nft, table, "leaving", nftables.ChainTypeNAT, nftables.ChainHookPostrouting, nftables.ChainPriorityNATSource)
		passing  = addChain(&nft, table, "passing", nftables.ChainTypeFilter, nftables.ChainHookForward, nftables.ChainPriorityFilter)
	)
	for _, f := range h.Forwards {
		match := slices.Concat(toPublic, protocol(map[string]byte{"tcp": unix.IPPROTO_TCP, "udp": unix.IPPROTO_UDP}[f.Protocol]),
			field(expr.PayloadBaseTransportHeader, destinationPort, expr.CmpOpEq, port(home.Inside(f.Port)), port(0xffff)))
		arriving(from, match, nat(expr.NATTypeDestNAT, f.To.Addr(), int(f.To.Port()), int(f.To.Port())))
	}
	// What nobody asked for would go round in circles. The NAT has rewritten all that somebody did.
	passing(from, into, drop)

	if home.FirstPort == 0 {
		leaving(into, field(expr.PayloadBaseNetworkHeader, source, expr.CmpOpNeq, public.Addr().AsSlice(), net.CIDRMask(public.Bits(), 32)),
			nat(expr.NATTypeSourceNAT, public.Addr(), 0, 0))
		return explain("set up NAT", nft.Flush())
	}
	arriving(from, toPublic, protocol(unix.IPPROTO_ICMP), nat(expr.NATTypeDestNAT, insideAddress, 0, 0)) // so that it answers pings
	for _, n := range []byte{unix.IPPROTO_TCP, unix.IPPROTO_UDP, unix.IPPROTO_ICMP} {
		leaving(into, protocol(n), nat(expr.NATTypeSourceNAT, public.Addr(), home.FirstPort, 0xffff))
	}
	return explain("set up NAT", nft.Flush())
}

// markOuter marks the packets whose destination has an address's bits under a mask.
func (h *host) markOuter(own netip.Addr, mask net.IPMask) error {
	const destination = 24
	var nft nftables.Conn
	table := nft.AddTable(h.table(nftables.TableFamilyIPv6))
	addChain(&nft, table, "arriving", nftables.ChainTypeFilter, nftables.ChainHookPrerouting, nftables.ChainPriorityMangle)(
		field(expr.PayloadBaseNetworkHeader, destination, expr.CmpOpEq, own.AsSlice(), mask),
		clause{&expr.Immediate{Register: 1, Data: binary.NativeEndian.AppendUint32(nil, h.mark())}, &expr.Meta{Key: expr.MetaKeyMARK, SourceRegister: true, Register: 1}},
	)
	return explain("mark packets", nft.Flush())
}

// portsInUse counts the TCP and UDP ports that the kernel's NAT has given out.
func portsInUse(public netip.Addr) int {
	flows, _ := netlink.ConntrackTableList(netlink.ConntrackTable, unix.AF_INET)
	ports := map[uint16]bool{}
	for _, f := range flows {
		if f.Reverse.DstIP.Equal(public.AsSlice()) && f.Reverse.DstPort != 0 {
			ports[f.Reverse.DstPort] = true
		}
	}
	return len(ports)
}

// forgetFlows ends the NAT's flows on an address, or they would keep it after it has gone.
func forgetFlows(public netip.Addr) {
	var filter netlink.ConntrackFilter
	if filter.AddIP(netlink.ConntrackReplyDstIP, public.AsSlice()) == nil {
		_, _ = netlink.ConntrackDeleteFilters(netlink.ConntrackTable, unix.AF_INET, &filter)
	}
}
