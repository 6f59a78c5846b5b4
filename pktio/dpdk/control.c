//go:build cgo && linux

#define _GNU_SOURCE
#include <malloc.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <rte_errno.h>
#include <rte_flow.h>
#include <rte_log.h>
#include <rte_version.h>

#include "binding.h"

// glibc would reserve 64 MB for each of Go's threads, which leaves no heap under a ulimit -v of 1 GB.
// Workers never call malloc, so one arena costs nothing.
__attribute__((constructor)) static void one_arena(void) { mallopt(M_ARENA_MAX, 1); }

int sw_errno(void) { return rte_errno; }

// DPDK logs into this buffer, and Go empties it. When it is full, lines are lost: a worker must
// never wait for a log.
static struct {
	pthread_mutex_t lock;
	size_t used;
	char text[1 << 16];
} journal = {.lock = PTHREAD_MUTEX_INITIALIZER};

static ssize_t log_write(void *cookie __rte_unused, const char *text, size_t n)
{
	if (pthread_mutex_trylock(&journal.lock) == 0) {
		if (n <= sizeof journal.text - journal.used) {
			memcpy(journal.text + journal.used, text, n);
			journal.used += n;
		}
		pthread_mutex_unlock(&journal.lock);
	}
	return n;
}

void sw_log_open(void) { rte_openlog_stream(fopencookie(NULL, "w", (cookie_io_functions_t){.write = log_write})); }

static int exit_report_fd = -1;

// EAL exits by itself on some options, and from 25.11 on, on any that it refuses. All that it said is then still in the
// journal, or in the file that stands in for standard error.
static void report_exit(void)
{
	if (exit_report_fd < 0)
		return;
	char said[4096] = "";
	size_t used = sw_log_take(said, sizeof said / 2);
	if (pread(STDERR_FILENO, said + used, sizeof said / 4, 0) < 0)
		said[used] = 0;
	dprintf(exit_report_fd, "softwired: [dpdk]: DPDK did not start: it exited on one of its options; check eal_args\n");
	for (char *rest = said, *line; (line = strsep(&rest, "\n"));)
		if (*line && !strstr(line, "Detected"))
			dprintf(exit_report_fd, "  %s\n", line);
	_exit(EXIT_FAILURE);
}

void sw_report_exit_to(int fd)
{
	if (fd >= 0)
		atexit(report_exit);
	exit_report_fd = fd;
}

size_t sw_log_take(char *into, size_t room)
{
	pthread_mutex_lock(&journal.lock);
	size_t n = RTE_MIN(room, journal.used);
	memcpy(into, journal.text, n);
	journal.used = 0;
	pthread_mutex_unlock(&journal.lock);
	return n;
}

// Hashing on addresses alone keeps a datagram's fragments on one queue, and spreads tunnels by their far
// end. i40e and ena have no such type for TCP and UDP and would leave them all on queue 0, and newer
// vmxnet3 refuses to go without TCP, so there they get their own. bnxt must be told to hash a tunnel's outer header.
uint64_t sw_rss_types(uint64_t supported, bool with_ports)
{
	uint64_t wanted = RTE_ETH_RSS_IP;
	if (with_ports || !(supported & RTE_ETH_RSS_IPV4))
		wanted |= RTE_ETH_RSS_TCP | RTE_ETH_RSS_UDP | RTE_ETH_RSS_SCTP;
	if (wanted & supported)
		wanted |= RTE_ETH_RSS_LEVEL_OUTERMOST;
	return wanted & supported;
}

bool sw_hashes_ports(uint64_t rss_types) { return rss_types & (RTE_ETH_RSS_TCP | RTE_ETH_RSS_UDP); }

// Neither of the two offloads keeps a driver from its fastest burst functions.
int sw_configure(uint16_t device, uint16_t queues, uint32_t mtu, uint64_t rss_types, bool vlans, bool fast_free)
{
	struct rte_eth_dev_info info;
	int failed = rte_eth_dev_info_get(device, &info);
	struct rte_eth_conf conf = {
		.rxmode = {.mtu = mtu, .mq_mode = rss_types ? RTE_ETH_MQ_RX_RSS : RTE_ETH_MQ_RX_NONE},
		.rxmode.offloads = vlans ? info.rx_offload_capa & RTE_ETH_RX_OFFLOAD_VLAN_FILTER : 0,
		.txmode.offloads = fast_free ? info.tx_offload_capa & RTE_ETH_TX_OFFLOAD_MBUF_FAST_FREE : 0,
		.intr_conf.rmv = !failed && *info.dev_flags & RTE_ETH_DEV_INTR_RMV,
		.rx_adv_conf.rss_conf.rss_hf = rss_types,
	};
	return failed ?: rte_eth_dev_configure(device, queues, queues, &conf);
}

// sw_add_rx_queue has the queue drop what it has no room for. By default ixgbe and igb keep such frames in the NIC's
// one buffer, where they hold up every other queue.
int sw_add_rx_queue(uint16_t device, uint16_t queue, uint16_t descriptors, unsigned node, struct rte_mempool *pool)
{
	struct rte_eth_dev_info info;
	int failed = rte_eth_dev_info_get(device, &info);
	info.default_rxconf.rx_drop_en = 1;
	return failed ?: rte_eth_rx_queue_setup(device, queue, descriptors, node, &info.default_rxconf, pool);
}

// sw_hash_on has the device spread frames like a sample by the bytes of a mask. ice and iavf want both in hexadecimal.
int sw_hash_on(uint16_t device, const char *packet, const char *mask)
{
	struct rte_flow_item_raw sample = {.pattern = (const uint8_t *)packet, .length = strlen(packet)};
	struct rte_flow_item_raw hashed = {.pattern = (const uint8_t *)mask, .length = strlen(mask)};
	struct rte_flow_attr attr = {.ingress = 1};
	struct rte_flow_item pattern[] = {
		{.type = RTE_FLOW_ITEM_TYPE_RAW, .spec = &sample, .mask = &hashed},
		{.type = RTE_FLOW_ITEM_TYPE_END},
	};
	struct rte_flow_action actions[] = {
		{.type = RTE_FLOW_ACTION_TYPE_RSS, .conf = &(struct rte_flow_action_rss){0}},
		{.type = RTE_FLOW_ACTION_TYPE_END},
	};
	struct rte_flow_error error;
	return rte_flow_create(device, &attr, pattern, actions, &error) != NULL ? 0 : -(rte_errno ?: ENOTSUP);
}

// sw_filter_vlan returns 0 if the device has no filter, and so passes every VLAN.
int sw_filter_vlan(uint16_t device, uint16_t vlan)
{
	struct rte_eth_dev_info info;
	if (rte_eth_dev_info_get(device, &info) != 0 || !(info.rx_offload_capa & RTE_ETH_RX_OFFLOAD_VLAN_FILTER))
		return 0;
	int on = rte_eth_dev_get_vlan_offload(device);
	if (on >= 0 && !(on & RTE_ETH_VLAN_FILTER_OFFLOAD))
		rte_eth_dev_set_vlan_offload(device, on | RTE_ETH_VLAN_FILTER_OFFLOAD);
	return rte_eth_dev_vlan_filter(device, vlan, 1);
}

int sw_link(uint16_t device, uint32_t *mbps)
{
	struct rte_eth_link link;
	if (rte_eth_link_get_nowait(device, &link) != 0)
		return 0;
	*mbps = link.link_speed == RTE_ETH_SPEED_NUM_UNKNOWN ? 0 : link.link_speed;
	return link.link_status == RTE_ETH_LINK_UP;
}

// The TAP driver of 22.11 copies frames of any size, but refuses an MTU above 1500 and drops what exceeds
// its MTU. It has no supported way round that, and 24.11 needs none. So in that release alone, this raises
// the MTU through the start of the driver's queue.
bool sw_raise_tap_mtu(uint16_t device, uint16_t mtu)
{
	if (RTE_VER_YEAR != 22 || RTE_VER_MONTH != 11)
		return false;
	struct { int type; uint16_t *mtu; } *queue = rte_eth_fp_ops[device].txq.data[0];
	*queue->mtu = mtu;
	return true;
}

struct sw_device sw_devices[RTE_MAX_ETHPORTS];

// sw_event runs on DPDK's interrupt thread, where nothing may be done to the device.
int sw_event(uint16_t device, enum rte_eth_event_type event, void *arg __rte_unused, void *out __rte_unused)
{
	struct sw_device *d = &sw_devices[device];
	if (event == RTE_ETH_EVENT_INTR_RESET)
		__atomic_store_n(&d->reset, true, __ATOMIC_RELEASE);
	else if (event == RTE_ETH_EVENT_INTR_RMV || event == RTE_ETH_EVENT_RECOVERY_FAILED)
		__atomic_store_n(&d->removed, true, __ATOMIC_RELEASE);
	else // bnxt mends itself after a fault of its firmware, and must be left alone until it has
		__atomic_store_n(&d->recovering, event == RTE_ETH_EVENT_ERR_RECOVERING, __ATOMIC_RELEASE);
	return 0;
}

void sw_listen(uint16_t device)
{
	const enum rte_eth_event_type events[] = {
		RTE_ETH_EVENT_INTR_RESET,     RTE_ETH_EVENT_INTR_RMV,        RTE_ETH_EVENT_ERR_RECOVERING,
		RTE_ETH_EVENT_RECOVERY_SUCCESS, RTE_ETH_EVENT_RECOVERY_FAILED,
	};
	for (unsigned i = 0; i < RTE_DIM(events); i++)
		rte_eth_dev_callback_register(device, events[i], sw_event, NULL);
}

bool sw_is_recovering(uint16_t device) { return __atomic_load_n(&sw_devices[device].recovering, __ATOMIC_ACQUIRE); }

bool sw_take(bool *flag) { return __atomic_exchange_n(flag, false, __ATOMIC_ACQ_REL); }

void sw_pause(uint16_t device, bool paused) { __atomic_store_n(&sw_devices[device].paused, paused, __ATOMIC_SEQ_CST); }
