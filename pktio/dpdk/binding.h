// The C side of the binding: what Go cannot call because it is inline or a macro, and the loops
// that must not cross between the languages for each packet.
#pragma once

#include <stdbool.h>

#include <rte_ethdev.h>
#include <rte_mbuf.h>
#include <rte_ring.h>

// These mirror package pktio; queues.go checks that they agree.
enum { SW_MAX_BURST = 256, SW_MAX_LINKS = 16 };
struct sw_frame { void *data; uint16_t len; int16_t shift; uint8_t out, link; uint16_t worker; };
struct sw_extra { uint32_t offset; uint16_t len, before, weight; uint8_t out, link; };

// The vector paths of Intel's drivers return as many frames as they are asked for, but refill only this many
// descriptors in a call. To ask for more would empty their rings, a little in each rush.
enum { SW_RX_STEP = 32 };

// Frames on their way to one device.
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
	uint8_t polls[RTE_MAX_ETHPORTS]; // of each active-backup bond, modulo 256
	struct sw_frame frames[SW_MAX_BURST];
	struct rte_mbuf *mbufs[SW_MAX_BURST];
	uint8_t devices, box[SW_MAX_LINKS + 1]; // for each link, its outbox, from 1
	struct sw_outbox out[SW_MAX_LINKS + 1];

	// Other workers use these two. An inbox is a ring of mbufs that they got from a device, and is NULL for one that
	// keeps fragments together.
	struct rte_ring *inboxes[SW_MAX_LINKS] __rte_cache_aligned;
	uint32_t asleep;
};

unsigned sw_describe(struct sw_queues *q, unsigned n);
unsigned sw_receive(struct sw_queues *q, uint16_t device);
unsigned sw_send(struct sw_queues *q, unsigned frames, const struct sw_extra *extras, unsigned n_extras,
		 const uint8_t *arena);

struct rte_ring *sw_new_inbox(unsigned size);
unsigned sw_hand_off(struct sw_queues *q, unsigned device, unsigned frames, struct sw_queues *const *all,
		     unsigned workers);
unsigned sw_take_over(struct sw_queues *q, unsigned device);
void sw_sleep(struct sw_queues *q, int64_t nanoseconds);
void sw_empty_inboxes(struct sw_queues *q);

// What the workers and the control plane know of each device.
struct sw_device {
	uint16_t rx_step; // the most frames to ask for in one call
	bool lacp;        // it must be asked to send even when there is nothing
	bool paused;      // workers keep off it

	// An active-backup bond lists its members here, each as its port plus one. A zero is a member that has left.
	uint16_t members[RTE_MAX_ETHPORTS];
	uint16_t n_members;

	// What the driver has reported.
	bool reset, removed, recovering;
};
extern struct sw_device sw_devices[RTE_MAX_ETHPORTS];

int sw_errno(void);
void sw_log_open(void);
void sw_report_exit_to(int fd); // or with -1, no longer
size_t sw_log_take(char *into, size_t room);
uint64_t sw_rss_types(uint64_t supported, bool with_ports);
bool sw_hashes_ports(uint64_t rss_types);
int sw_configure(uint16_t device, uint16_t queues, uint32_t mtu, uint64_t rss_types, bool vlans, bool fast_free);
int sw_add_rx_queue(uint16_t device, uint16_t queue, uint16_t descriptors, unsigned node, struct rte_mempool *pool);
int sw_hash_on(uint16_t device, const char *packet, const char *mask);
int sw_link(uint16_t device, uint32_t *mbps);
int sw_filter_vlan(uint16_t device, uint16_t vlan);
bool sw_raise_tap_mtu(uint16_t device, uint16_t mtu);

void sw_listen(uint16_t device);
int sw_event(uint16_t device, enum rte_eth_event_type event, void *arg, void *out);
bool sw_take(bool *flag);
bool sw_is_recovering(uint16_t device);
void sw_pause(uint16_t device, bool paused);

const char *sw_member_key(void);
bool sw_is_lacp(uint16_t bond);
bool sw_member_active(uint16_t bond, uint16_t member);
void sw_list_member(uint16_t bond, unsigned index, int member);
void sw_empty_standbys(struct sw_queues *q, uint16_t bond);
int sw_leave_bond(uint16_t bond, uint16_t member);
int sw_join_bond(uint16_t bond, uint16_t member);
