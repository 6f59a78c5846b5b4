//go:build cgo && linux

package dpdk

/*
#include <rte_dev.h>
#include <rte_eth_bond.h>
#include "binding.h"
*/
import "C"

import (
	"fmt"
	"slices"
	"strings"

	"softwired/pktio"
)

// bondSpec hashes on addresses, which keeps a datagram's fragments on one member.
func (d *device) bondSpec(index int, members []string) string {
	key := "," + C.GoString(C.sw_member_key()) + "="
	if d.Spec != "" {
		return strings.NewReplacer(",slave=", key, ",member=", key).Replace(d.Spec)
	}
	mode := map[pktio.Bond]int{pktio.ActiveBackup: 1, pktio.LACP: 4}[d.Bond]
	return fmt.Sprintf("net_bonding_%d,mode=%d,socket_id=%d,xmit_policy=l23%s%s",
		index, mode, max(d.node, 0), key, strings.Join(members, key))
}

// startBond tells the workers of a bond that has been started.
func (d *device) startBond() {
	mac := d.mac
	C.rte_eth_bond_mac_address_set(d.id, etherAddr(&mac)) // or else it would change when the first member leaves
	C.sw_devices[d.id].lacp = C.sw_is_lacp(d.id)
	for i, member := range d.parts {
		C.sw_list_member(d.id, C.uint(i), C.int(member.id))
	}
}

// restartMember takes a member out of its bond, and puts it back afresh if its trouble may be over.
func (d *device) restartMember(n *nic, why trouble, wait func() error) (isBack bool, err error) {
	if err := d.leave(n); err != nil {
		return false, err
	}
	if !n.canRejoin(why) || wait() != nil {
		return false, nil
	}
	if why == noCarrier {
		err = d.reopen(n)
	} else {
		err = d.reset(n)
	}
	if err == nil {
		err = d.join(n)
	}
	return err == nil, err
}

func (d *device) leave(n *nic) error {
	d.membership.Lock()
	defer d.membership.Unlock()
	if n.hasLeft {
		return nil
	}
	// With no member, the driver would go on polling the last one that it had.
	if !slices.ContainsFunc(d.parts, func(other *nic) bool { return other != n && !other.hasLeft }) {
		C.sw_pause(d.id, true)
	}
	C.sw_list_member(d.id, C.uint(slices.Index(d.parts, n)), -1)
	if code := C.sw_leave_bond(d.id, n.id); code != 0 {
		return d.fail("take it out of the bond", code, "restart the relay")
	}
	n.hasLeft = true
	return nil
}

// reopen makes a new socket for a kernel's interface. DPDK 22.11 cannot start one again that it has stopped.
func (d *device) reopen(n *nic) error {
	d.runtime.asking.Lock() // EAL's list of devices is shared
	defer d.runtime.asking.Unlock()
	if n.info.device != nil {
		C.rte_eth_dev_stop(n.id)
		C.rte_dev_remove(n.info.device)
		n.info.device = nil
	}
	return d.open(n)
}

func (d *device) join(n *nic) error {
	d.membership.Lock()
	defer d.membership.Unlock()
	if code := C.sw_join_bond(d.id, n.id); code != 0 {
		return d.fail("put it back in the bond", code, "check the device")
	}
	n.hasLeft = false
	d.spreadTunnels(n)
	C.sw_list_member(d.id, C.uint(slices.Index(d.parts, n)), C.int(n.id))
	return nil
}

func (d *device) members() (all []Member) {
	if !d.isBond() {
		return nil
	}
	for _, part := range d.parts {
		m := Member{Problem: part.problem()}
		m.Name, _ = pktio.DeviceName(part.spec)
		if part.isInService() {
			m.Up, m.Mbps = part.link()
			m.Active = m.Up && bool(C.sw_member_active(d.id, part.id))
		}
		all = append(all, m)
	}
	return all
}
