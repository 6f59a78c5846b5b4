package ce

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"softwired/internal/config/model"
)

// A firewall is RFC 6092's simple security: from outside, the LAN gets only what it has asked for, ICMP and IPsec.
// It lasts as long as forwarding does, whatever becomes of the softwire.
type firewall struct {
	table   *nftables.Table
	open    []model.PortRange
	device  int            // the index of the TUN device
	outside []int          // those of the interfaces that have led to the ISP
	facing  netip.Addr     // the relay, if the CE reaches it by IPv6
	outer   *maskedAddress // the softwire's own end, if its packets are forwarded through the device
	mu      sync.Mutex
	isStale bool
}

const firewallTable = "-firewall"

// A maskedAddress stands for all addresses that have its bits under a mask.
type maskedAddress struct {
	address netip.Addr
	mask    net.IPMask
}

// The places of the addresses in an IPv6 header.
const sourceAt, destinationAt = 8, 24

func (m *maskedAddress) isAt(offset uint32) []expr.Any {
	return []expr.Any{
		&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: offset, Len: net.IPv6len},
		&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: net.IPv6len, Mask: m.mask,
			Xor: make([]byte, net.IPv6len)},
		&expr.Cmp{Register: 1, Data: net.IP(m.address.AsSlice()).Mask(m.mask)},
	}
}

// guard starts the firewall, unless it runs already, and tells it of a softwire. outer may be nil.
func (h *host) guard(relay netip.Addr, outer *maskedAddress) error {
	if !h.Firewall {
		return nil
	}
	isFirst := h.firewall == nil
	if isFirst {
		h.firewall = &firewall{table: h.table(firewallTable), open: h.OpenPorts, device: h.link.Attrs().Index}
		if wan, err := net.InterfaceByName(cmp.Or(h.DHCPv6, h.DHCPv4)); err == nil {
			h.firewall.outside = []int{wan.Index}
		}
	}
	w := h.firewall
	w.mu.Lock()
	w.facing = relay
	w.outer = cmp.Or(outer, w.outer)
	w.isStale = true
	w.mu.Unlock()
	if isFirst {
		h.stopFirewall = h.keep(w.mend)
	}
	if _, err := w.mend(); err != nil {
		return fmt.Errorf("cannot filter the LAN's IPv6: %w; run as root, on a kernel with nftables and conntrack, "+
			"or if you have a firewall, set ipv6_firewall = false", err)
	}
	return nil
}

// findOutside adds the interfaces that have a default route, or the route to the relay.
func (w *firewall) findOutside() {
	routes, _ := netlink.RouteListFiltered(netlink.FAMILY_V6, &netlink.Route{}, netlink.RT_FILTER_DST)
	if w.facing.Is6() {
		toRelay, _ := netlink.RouteGet(w.facing.AsSlice())
		routes = append(routes, toRelay...)
	}
	found := []int{w.device}
	for _, r := range routes {
		found = append(found, r.LinkIndex)
		for _, hop := range r.MultiPath {
			found = append(found, hop.LinkIndex)
		}
	}
	for _, index := range found {
		if index > 0 && !slices.Contains(w.outside, index) {
			w.outside = append(w.outside, index)
			w.isStale = true
		}
	}
}

// mend writes the rules if they have changed or gone, and reports whether they had gone.
func (w *firewall) mend() (hadGone bool, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.findOutside()
	var nft nftables.Conn
	forward := &nftables.Chain{
		Table: w.table, Name: "forward", Type: nftables.ChainTypeFilter,
		Hooknum: nftables.ChainHookForward, Priority: nftables.ChainPriorityFilter,
	}
	if rules, _ := nft.GetRules(w.table, forward); len(rules) > 0 && !w.isStale {
		return false, nil
	}
	nft.AddTable(w.table)
	nft.DelTable(w.table) // all this is one transaction
	nft.AddTable(w.table)
	nft.AddChain(forward)
	for _, rule := range w.forwardRules() {
		nft.AddRule(&nftables.Rule{Table: w.table, Chain: forward, Exprs: rule})
	}
	if w.outer != nil {
		// Tracking would join the softwire's fragments, and cut them again under other identifications.
		const beforeJoining = -450
		early := nft.AddChain(&nftables.Chain{
			Table: w.table, Name: "softwire", Type: nftables.ChainTypeFilter,
			Hooknum: nftables.ChainHookPrerouting, Priority: nftables.ChainPriorityRef(beforeJoining),
		})
		for _, offset := range []uint32{sourceAt, destinationAt} {
			nft.AddRule(&nftables.Rule{Table: w.table, Chain: early,
				Exprs: append(w.outer.isAt(offset), &expr.Notrack{})})
		}
	}
	hadGone = !w.isStale
	err = nft.Flush()
	w.isStale = err != nil
	return hadGone, err
}

func metaIs(key expr.MetaKey, value ...byte) []expr.Any {
	return []expr.Any{&expr.Meta{Key: key, Register: 1}, &expr.Cmp{Register: 1, Data: value}}
}

func (w *firewall) forwardRules() (rules [][]expr.Any) {
	const echoRequest, protoHIP, portIKE = 128, 139, 500
	number := func(n uint32) []byte { return binary.NativeEndian.AppendUint32(nil, n) }
	add := func(verdict expr.VerdictKind, match []expr.Any) {
		rules = append(rules, append(match, &expr.Verdict{Kind: verdict}))
	}
	carries := func(protocol byte, offset uint32, value ...byte) []expr.Any {
		return append(metaIs(expr.MetaKeyL4PROTO, protocol),
			&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseTransportHeader, Offset: offset,
				Len: uint32(len(value))},
			&expr.Cmp{Register: 1, Data: value})
	}

	for _, index := range w.outside {
		add(expr.VerdictAccept, metaIs(expr.MetaKeyOIF, number(uint32(index))...))
	}
	add(expr.VerdictAccept, []expr.Any{
		&expr.Ct{Key: expr.CtKeySTATE, Register: 1},
		&expr.Bitwise{
			SourceRegister: 1, DestRegister: 1, Len: 4,
			Mask: number(expr.CtStateBitESTABLISHED | expr.CtStateBitRELATED), Xor: number(0),
		},
		&expr.Cmp{Op: expr.CmpOpNeq, Register: 1, Data: number(0)},
	})
	add(expr.VerdictAccept, carries(unix.IPPROTO_ICMPV6, 0, echoRequest))
	add(expr.VerdictAccept, carries(unix.IPPROTO_UDP, 2, portIKE>>8, portIKE&0xff))
	for _, ports := range w.open {
		for _, protocol := range []byte{unix.IPPROTO_TCP, unix.IPPROTO_UDP} {
			add(expr.VerdictAccept, append(metaIs(expr.MetaKeyL4PROTO, protocol),
				&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseTransportHeader, Offset: 2, Len: 2},
				&expr.Range{
					Register: 1,
					FromData: binary.BigEndian.AppendUint16(nil, ports[0]),
					ToData:   binary.BigEndian.AppendUint16(nil, ports[1]),
				}))
		}
	}
	for _, protocol := range []byte{unix.IPPROTO_ESP, unix.IPPROTO_AH, protoHIP} {
		add(expr.VerdictAccept, metaIs(expr.MetaKeyL4PROTO, protocol))
	}
	for _, index := range w.outside {
		add(expr.VerdictDrop, metaIs(expr.MetaKeyIIF, number(uint32(index))...))
	}
	return rules
}
