package ce

import (
	"context"
	"encoding/binary"
	"hash/crc32"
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

func (h *host) table(job string) *nftables.Table {
	return &nftables.Table{Name: "softwired-" + h.Interface + job, Family: nftables.TableFamilyIPv6}
}

func removeTable(table *nftables.Table) {
	var nft nftables.Conn
	nft.DelTable(table)
	_ = nft.Flush() // it is seldom there
}

// keep has mend put back the rules that a firewall has flushed away, until the result is called.
func (h *host) keep(mend func() (hadGone bool, err error)) (stop func()) {
	return inBackground(context.Background(), func(ctx context.Context) {
		for sleep(ctx, 250*time.Millisecond) {
			if hadGone, err := mend(); hadGone {
				h.log.Warn("the CE's nftables rule was removed, as by a firewall's reload; putting it back",
					zap.Error(err))
			}
		}
	})
}

// clearRules removes what outlives the device.
func (h *host) clearRules() {
	removeTable(h.table(""))
	rule := netlink.NewRule()
	rule.Family = netlink.FAMILY_V6
	rule.Table = int(h.mark())
	rule.Priority = rulePriority
	_ = netlink.RuleDel(rule)
}

// markOuter marks the packets whose destination has an address's bits under a mask. It does so again
// whenever a firewall has flushed the rule away, until the result is called.
func (h *host) markOuter(outer *maskedAddress) (stop func(), err error) {
	var nft nftables.Conn
	table := h.table("")
	chain := &nftables.Chain{
		Table:    table,
		Name:     "arriving",
		Type:     nftables.ChainTypeFilter,
		Hooknum:  nftables.ChainHookPrerouting,
		Priority: nftables.ChainPriorityMangle,
	}
	add := func() error {
		nft.AddTable(table)
		nft.AddRule(&nftables.Rule{Table: table, Chain: nft.AddChain(chain), Exprs: append(outer.isAt(destinationAt),
			&expr.Immediate{Register: 1, Data: binary.NativeEndian.AppendUint32(nil, h.mark())},
			&expr.Meta{Key: expr.MetaKeyMARK, SourceRegister: true, Register: 1},
		)})
		return explain("mark packets", nft.Flush())
	}
	err = add()
	return h.keep(func() (bool, error) {
		if rules, _ := nft.GetRules(table, chain); len(rules) > 0 {
			return false, nil
		}
		return true, add()
	}), err
}
