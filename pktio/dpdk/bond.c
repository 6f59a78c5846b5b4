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
