package ce

import (
	"context"
	"encoding/binary"
	"hash/crc32"
	"net"
	"net/netip"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/vishvananda/netlink"
	"go.uber.org/zap"
)

// In 4rd a CE's addresses are strewn over the LAN's prefixes, so only a mark from nftables can route them to it.

const rulePriority = 464

// mark is the CE's packet mark and routing table. It comes from the name, so that a later start finds it.
func (h *host) mark() uint32 { return 0x46400000 | crc32.ChecksumIEEE([]byte(h.Interface))&0xffff }

func (h *host) table() *nftables.Table {
	return &nftables.Table{Name: "softwired-" + h.Interface, Family: nftables.TableFamilyIPv6}
}

// clearRules removes what outlives the device.
func (h *host) clearRules() {
	var nft nftables.Conn
	nft.DelTable(h.table())
	_ = nft.Flush() // it is seldom there
	rule := netlink.NewRule()
	rule.Family = netlink.FAMILY_V6
	rule.Table = int(h.mark())
	rule.Priority = rulePriority
	_ = netlink.RuleDel(rule)
}

// markOuter marks the packets whose destination has an address's bits under a mask. It does so again
// whenever a firewall has flushed the rule away, until the result is called.
func (h *host) markOuter(own netip.Addr, mask net.IPMask) (stop func(), err error) {
	const destination = 24
	var nft nftables.Conn
	table := h.table()
	chain := &nftables.Chain{
		Table:    table,
		Name:     "arriving",
		Type:     nftables.ChainTypeFilter,
		Hooknum:  nftables.ChainHookPrerouting,
		Priority: nftables.ChainPriorityMangle,
	}
	add := func() error {
		nft.AddTable(table)
		nft.AddRule(&nftables.Rule{Table: table, Chain: nft.AddChain(chain), Exprs: []expr.Any{
			&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: destination, Len: net.IPv6len},
			&expr.Bitwise{
				SourceRegister: 1, DestRegister: 1, Len: net.IPv6len, Mask: mask, Xor: make([]byte, net.IPv6len),
			},
			&expr.Cmp{Register: 1, Data: net.IP(own.AsSlice()).Mask(mask)},
			&expr.Immediate{Register: 1, Data: binary.NativeEndian.AppendUint32(nil, h.mark())},
			&expr.Meta{Key: expr.MetaKeyMARK, SourceRegister: true, Register: 1},
		}})
		return explain("mark packets", nft.Flush())
	}
	err = add()
	return inBackground(context.Background(), func(ctx context.Context) {
		for sleep(ctx, 250*time.Millisecond) {
			if rules, _ := nft.GetRules(table, chain); len(rules) == 0 {
				h.log.Warn("the CE's nftables rule was removed, as by a firewall's reload; putting it back",
					zap.Error(add()))
			}
		}
	}), err
}
