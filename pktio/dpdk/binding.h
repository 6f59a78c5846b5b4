// The C side of the binding: what Go cannot call because it is inline or a macro, and the loops
// that must not cross between the languages for each packet.
#pragma once

#include <stdbool.h>

#include <rte_ethdev.h>
#include <rte_mbuf.h>

// These mirror package pktio; queues.go checks that they agree.
enum { SW_MAX_BURST = 256, SW_PORTS = 3 };
struct sw_frame { void *data; uint16_t len; int16_t shift; uint8_t out; };
struct sw_extra { uint32_t offset; uint16_t len, before, weight; uint8_t out; };

// Frames on their way to one port.
struct sw_outbox {
	uint16_t device, count;
	struct rte_mempool *pool;
	struct rte_mbuf *mbufs[SW_MAX_BURST];
	uint16_t weights[SW_MAX_BURST];
};

// One worker's queue on every device, and its burst in hand.
struct sw_queues {
	uint16_t queue;
	unsigned lost;
	struct sw_frame frames[SW_MAX_BURST];
	struct rte_mbuf *mbufs[SW_MAX_BURST];
	struct sw_outbox out[SW_PORTS];
};

unsigned sw_receive(struct sw_queues *q, uint16_t device);
unsigned sw_send(struct sw_queues *q, unsigned frames, const struct sw_extra *extras, unsigned n_extras, const uint8_t *arena);

int sw_errno(void);
void sw_log_open(void);
size_t sw_log_take(char *into, size_t room);
uint64_t sw_rss_types(uint64_t supported);
int sw_configure(uint16_t device, uint16_t queues, uint32_t mtu, uint64_t rss_types);
int sw_link(uint16_t device, uint32_t *mbps);
bool sw_raise_tap_mtu(uint16_t device, uint16_t mtu);
