#pragma once

#include <stdbool.h>
#include <stdint.h>

enum { MODEL_QUEUES = 4, MODEL_RULES = 32, MODEL_HEX = 256, MODEL_NAME = 32 };

// A receive ring. Each descriptor is either waiting for a frame, or holds one, or has no buffer.
struct model_ring {
	unsigned size, waiting, full;
	bool drops; // when it is full; otherwise the frame holds up the whole NIC
	struct rte_mempool *pool;
};

struct model {
	// How it behaves.
	char device[MODEL_NAME], driver[MODEL_NAME];
	unsigned refill; // descriptors that one call gives buffers
	uint64_t rss_types;
	bool takes_rules, vlans_hide_untagged, has_watchdog, has_own_name;

	// What a test does to it.
	bool is_dead, reset_hangs, is_down;

	// What has become of it.
	uint16_t port;
	bool is_resetting;
	unsigned resets, vlans, n_rules;
	uint64_t missed, received, sent, asked_rss;
	char samples[MODEL_RULES][MODEL_HEX], masks[MODEL_RULES][MODEL_HEX];
	struct model_ring rings[MODEL_QUEUES];
};

struct model *model_new(void);
void model_arrive(struct model *m, unsigned queue, unsigned frames);
void model_report(struct model *m, int event);
