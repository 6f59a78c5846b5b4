package dpdk

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// A quirk is what sets a driver apart, from its source in DPDK 22.11 and 24.11.
type quirk struct {
	rings      int  // that it fills for each receive queue, if not one
	unfiltered bool // it passes up every frame
	copies     bool // it has no rings of mbufs, and carries more than the MTU that it claims
	refillsAll bool // it replaces every buffer that it returns, so it may be asked for a whole burst at once
	blindLink  bool // it always says that its link is up, so the kernel must be asked

	// It is a virtual function whose driver can miss the word of a reset, and then shows only a link that was down.
	missesResets bool
	// It passes every VLAN until one is registered, and from then on no untagged unicast.
	vlansHideUntagged bool

	spread        string // how it falls short with several workers
	needsRSSRules bool   // it falls short only if it refuses the rules in rss.go
	mayHashInner  bool   // it may hash a tunnel's inner header, whatever it is asked for
}

const noTunnelSpread = "refused the rules that spread tunnels and fragments over the workers, so one worker " +
	"may get all of those; for a tunnel mode, update its firmware, or add links or relays rather than lcores"

var quirks = map[string]quirk{
	"net_vmxnet3":      {rings: 2},
	"net_tap":          {unfiltered: true, copies: true, refillsAll: true},
	"net_memif":        {unfiltered: true, copies: true, refillsAll: true},
	"net_af_packet":    {copies: true, refillsAll: true, blindLink: true},
	"net_af_xdp":       {refillsAll: true, blindLink: true},
	"net_ice":          {spread: noTunnelSpread, needsRSSRules: true, mayHashInner: true},
	"net_iavf":         {spread: noTunnelSpread, needsRSSRules: true, mayHashInner: true},
	"net_i40e":         {mayHashInner: true},
	"net_bnxt":         {mayHashInner: true},
	"net_ena":          {spread: "spreads only TCP and UDP over the workers, so one worker may get all tunnel packets"},
	"net_e1000_igb_vf": {missesResets: true},
	"net_ixgbe_vf":     {missesResets: true},
	"net_mlx4":         {vlansHideUntagged: true},
	"mlx5_pci":         {vlansHideUntagged: true},
	"mlx5_auxiliary":   {vlansHideUntagged: true},
}

// missedStats are the names under which drivers count frames that found no room, besides imissed.
var missedStats = []string{"rx_missed_packets", "rx_out_of_buffer", "rx_phy_discard_packets", "rx_total_missed_packets"}

// needsMSI reports whether a PCI device is an Intel 82574. A bond hears of its members' links by interrupt,
// and DPDK's driver gets none from that NIC by MSI-X.
func needsMSI(sys, address string) bool {
	read := func(name string) string {
		text, _ := os.ReadFile(filepath.Join(sys, "bus/pci/devices", address, name))
		return strings.TrimSpace(string(text))
	}
	return read("vendor") == "0x8086" && slices.Contains([]string{"0x10d3", "0x10f6"}, read("device"))
}
