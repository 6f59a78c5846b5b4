//go:build cgo && linux

#include <rte_eth_bond.h>
#include <rte_eth_bond_8023ad.h>
#include <rte_version.h>

#include "binding.h"

// DPDK 23.11 renamed a bond's members.
#if RTE_VERSION < RTE_VERSION_NUM(23, 11, 0, 0)
#define MEMBER_KEY "slave"
#define rte_eth_bond_8023ad_member_info rte_eth_bond_8023ad_slave_info
#define rte_eth_bond_active_members_get rte_eth_bond_active_slaves_get
#define rte_eth_bond_member_add rte_eth_bond_slave_add
#define rte_eth_bond_member_remove rte_eth_bond_slave_remove
#else
#define MEMBER_KEY "member"
#endif

const char *sw_member_key(void) { return MEMBER_KEY; }

bool sw_is_lacp(uint16_t bond) { return rte_eth_bond_mode_get(bond) == BONDING_MODE_8023AD; }

bool sw_member_active(uint16_t bond, uint16_t member)
{
	uint16_t up[RTE_MAX_ETHPORTS];
	int at = rte_eth_bond_active_members_get(bond, up, RTE_DIM(up));
	while (--at >= 0 && up[at] != member)
		;
	struct rte_eth_bond_8023ad_member_info info;
	if (at >= 0 && sw_is_lacp(bond))
		return rte_eth_bond_8023ad_member_info(bond, member, &info) == 0 && info.actor_state & STATE_DISTRIBUTING;
	bool all_carry = rte_eth_bond_mode_get(bond) != BONDING_MODE_ACTIVE_BACKUP;
	return at >= 0 && (all_carry || rte_eth_bond_primary_get(bond) == member);
}

// sw_list_member tells the workers which port one member of a bond is, or with -1, that it has left.
void sw_list_member(uint16_t bond, unsigned index, int member)
{
	if (rte_eth_bond_mode_get(bond) != BONDING_MODE_ACTIVE_BACKUP)
		return;
	struct sw_device *d = &sw_devices[bond];
	__atomic_store_n(&d->members[index], member + 1, __ATOMIC_SEQ_CST);
	if (index >= d->n_members)
		d->n_members = index + 1;
}

// The bonding driver polls only the active member. A standby's ring would fill with what the switch floods, so that
// it counted frames as missed for ever, and passed up stale ones when it took over.
void sw_empty_standbys(struct sw_queues *q, uint16_t bond)
{
	struct sw_device *d = &sw_devices[bond];
	int active = rte_eth_bond_primary_get(bond);
	for (unsigned i = 0; i < d->n_members; i++) {
		int member = __atomic_load_n(&d->members[i], __ATOMIC_ACQUIRE) - 1;
		if (member >= 0 && member != active)
			rte_pktmbuf_free_bulk(q->mbufs, rte_eth_rx_burst(member, q->queue, q->mbufs, d->rx_step));
	}
}

int sw_leave_bond(uint16_t bond, uint16_t member)
{
	if (rte_eth_bond_member_remove(bond, member) != 0)
		return -EIO;
	// When every link is down, the driver goes back to its first member, even if that one has left.
	int active = rte_eth_bond_primary_get(bond);
	if (active >= 0)
		rte_eth_bond_primary_set(bond, active);
	return 0;
}

// sw_join_bond also configures and starts the member.
int sw_join_bond(uint16_t bond, uint16_t member)
{
	if (rte_eth_bond_member_add(bond, member) != 0)
		return -EIO;
	rte_eth_allmulticast_enable(member);
	if (rte_eth_promiscuous_get(bond) == 1)
		rte_eth_promiscuous_enable(member);
	return 0;
}
