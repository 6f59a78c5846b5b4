//go:build cgo && linux

// Package nicmodel makes DPDK's null device behave as the drivers of real NICs do, going by their source.
// Debian ships no headers for writing a driver, so a model stands between the caller and DPDK's own functions.
// Only tests may import it.
package nicmodel

/*
#cgo pkg-config: libdpdk
#cgo CFLAGS: -DALLOW_EXPERIMENTAL_API
#include <rte_ethdev.h>
#include "model.h"

static void set(bool *flag, bool on) { __atomic_store_n(flag, on, __ATOMIC_SEQ_CST); }
static bool get(bool *flag) { return __atomic_load_n(flag, __ATOMIC_SEQ_CST); }
*/
import "C"

import (
	"encoding/hex"
	"fmt"
)

// A NIC is one modelled port. Its methods are for one goroutine, which must be the one that polls it.
type NIC struct {
	Spec string // by which to open it
	c    *C.struct_model
}

var made int

// New returns a NIC that has one of DPDK's drivers, such as "net_ice".
func New(driver string) *NIC {
	n := &NIC{Spec: fmt.Sprint("net_null", 100+made), c: C.model_new()}
	made++
	setText(n.c.device[:], n.Spec)
	setText(n.c.driver[:], driver)
	n.c.refill = 32
	n.c.rss_types = C.RTE_ETH_RSS_IPV4 | C.RTE_ETH_RSS_IPV6 | C.RTE_ETH_RSS_TCP | C.RTE_ETH_RSS_UDP
	switch driver {
	case "net_ice":
		n.c.refill = 64
		n.c.takes_rules = true
	case "net_iavf":
		n.c.takes_rules = true
	case "net_bnxt":
		n.c.rss_types |= C.RTE_ETH_RSS_LEVEL_MASK
	case "net_ena":
		n.c.has_watchdog = true
	case "net_mlx4":
		n.c.has_own_name = true
		n.c.vlans_hide_untagged = true
	case "mlx5_pci":
		n.c.vlans_hide_untagged = true
	}
	return n
}

func setText(field []C.char, text string) {
	for i := range len(text) {
		field[i] = C.char(text[i])
	}
}

// Arrive puts untagged frames on the cable, which the NIC hashes to one queue.
func (n *NIC) Arrive(queue, frames int) { C.model_arrive(n.c, C.uint(queue), C.uint(frames)) }

// Missed returns how many frames found no room.
func (n *NIC) Missed() int { return int(n.c.missed) }

// Sent returns how many frames it has sent.
func (n *NIC) Sent() int { return int(n.c.sent) }

// HasVLAN reports whether a VLAN, below 32, is in its filter.
func (n *NIC) HasVLAN(vlan int) bool { return n.c.vlans>>vlan&1 != 0 }

// HashesOuterHeader reports whether it was told which header of a tunnel to hash.
func (n *NIC) HashesOuterHeader() bool {
	return n.c.asked_rss&C.RTE_ETH_RSS_LEVEL_MASK == C.RTE_ETH_RSS_LEVEL_OUTERMOST
}

// RefuseRules gives it firmware that takes no rte_flow rules.
func (n *NIC) RefuseRules() { n.c.takes_rules = false }

// A Rule has a NIC hash the bytes under a mask, in frames like a sample.
type Rule struct{ Sample, Mask []byte }

// Rules returns those that it has taken since it was last reset.
func (n *NIC) Rules() (all []Rule) {
	for i := range n.c.n_rules {
		sample, _ := hex.DecodeString(C.GoString(&n.c.samples[i][0]))
		mask, _ := hex.DecodeString(C.GoString(&n.c.masks[i][0]))
		all = append(all, Rule{sample, mask})
	}
	return all
}

// An Event is something that a driver reports.
type Event C.int

// The events.
const (
	NeedsReset     Event = C.RTE_ETH_EVENT_INTR_RESET
	Removed        Event = C.RTE_ETH_EVENT_INTR_RMV
	Recovering     Event = C.RTE_ETH_EVENT_ERR_RECOVERING
	Recovered      Event = C.RTE_ETH_EVENT_RECOVERY_SUCCESS
	RecoveryFailed Event = C.RTE_ETH_EVENT_RECOVERY_FAILED
)

// Report has the driver report an event.
func (n *NIC) Report(e Event) { C.model_report(n.c, C.int(e)) }

// Die stops the NIC in a way that only its driver's timer notices.
func (n *NIC) Die() { C.set(&n.c.is_dead, true) }

// SetDown takes its link down, or brings it back.
func (n *NIC) SetDown(down bool) { C.set(&n.c.is_down, C.bool(down)) }

// HoldReset keeps any reset from ending until it is called with false.
func (n *NIC) HoldReset(hold bool) { C.set(&n.c.reset_hangs, C.bool(hold)) }

// IsResetting reports whether a reset is under way.
func (n *NIC) IsResetting() bool { return bool(C.get(&n.c.is_resetting)) }

// Resets returns how many have ended.
func (n *NIC) Resets() int { return int(n.c.resets) }
