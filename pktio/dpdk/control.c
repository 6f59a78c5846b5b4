//go:build cgo && linux

#define _GNU_SOURCE
#include <malloc.h>
#include <pthread.h>
#include <stdio.h>

#include <rte_errno.h>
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

size_t sw_log_take(char *into, size_t room)
{
	pthread_mutex_lock(&journal.lock);
	size_t n = RTE_MIN(room, journal.used);
	memcpy(into, journal.text, n);
	journal.used = 0;
	pthread_mutex_unlock(&journal.lock);
	return n;
}

// Hashing on addresses alone keeps a datagram's fragments on one queue, and spreads tunnels by
// their far end. i40e has no such type for TCP and UDP and would leave them all on queue 0, so
// there they get their own; it hashes all fragments apart, by address.
uint64_t sw_rss_types(uint64_t supported)
{
	uint64_t wanted = RTE_ETH_RSS_IP;
	if (!(supported & RTE_ETH_RSS_IPV4) && (supported & RTE_ETH_RSS_FRAG_IPV4))
		wanted |= RTE_ETH_RSS_TCP | RTE_ETH_RSS_UDP | RTE_ETH_RSS_SCTP;
	return wanted & supported;
}

// No offload is asked for, which lets each driver choose its simplest and fastest burst functions.
int sw_configure(uint16_t device, uint16_t queues, uint32_t mtu, uint64_t rss_types)
{
	struct rte_eth_conf conf = {
		.rxmode = {.mtu = mtu, .mq_mode = rss_types ? RTE_ETH_MQ_RX_RSS : RTE_ETH_MQ_RX_NONE},
		.rx_adv_conf.rss_conf.rss_hf = rss_types,
	};
	return rte_eth_dev_configure(device, queues, queues, &conf);
}

int sw_link(uint16_t device, uint32_t *mbps)
{
	struct rte_eth_link link;
	if (rte_eth_link_get_nowait(device, &link) != 0)
		return 0;
	*mbps = link.link_speed == RTE_ETH_SPEED_NUM_UNKNOWN ? 0 : link.link_speed;
	return link.link_status == RTE_ETH_LINK_UP;
}

// The TAP driver of 22.11 copies frames of any size, but refuses an MTU above 1500 and drops what
// exceeds its MTU. Later releases take one. This raises it through the start of the driver's queue.
bool sw_raise_tap_mtu(uint16_t device, uint16_t mtu)
{
	if (RTE_VER_YEAR != 22 || RTE_VER_MONTH != 11)
		return false;
	struct { int type; uint16_t *mtu; } *queue = rte_eth_fp_ops[device].txq.data[0];
	*queue->mtu = mtu;
	return true;
}
