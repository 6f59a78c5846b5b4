//go:build cgo && linux

#include "binding.h"

// A bond's standby members are emptied once in this many polls.
enum { STANDBY_EVERY = 4 };

static inline void fetch_to_write(void *line)
{
#ifdef __x86_64__
	// The compiler would ask for a shared line, since the oldest processors that it builds for lack this instruction.
	asm volatile("prefetchw %0" : : "m"(*(char *)line));
#else
	__builtin_prefetch(line, 1);
#endif
}

static inline bool paused(uint16_t device) { return __atomic_load_n(&sw_devices[device].paused, __ATOMIC_ACQUIRE); }

unsigned sw_receive(struct sw_queues *q, uint16_t device)
{
	const struct sw_device *d = &sw_devices[device];
	unsigned n = 0, got;
	if (unlikely(paused(device)))
		return 0;
	// The bonding driver sends its LACPDUs only from here.
	if (unlikely(d->lacp))
		rte_eth_tx_burst(device, q->queue, q->mbufs, 0);
	if (unlikely(d->n_members > 0) && ++q->polls[device] % STANDBY_EVERY == 0)
		sw_empty_standbys(q, device);
	do {
		// Vector drivers want to be asked for a multiple of the step.
		unsigned room = (SW_MAX_BURST - n) & -SW_RX_STEP;
		got = rte_eth_rx_burst(device, q->queue, q->mbufs + n, RTE_MIN(room, (unsigned)d->rx_step));
		n += got;
	} while (got >= SW_RX_STEP && n <= SW_MAX_BURST - SW_RX_STEP);
	return sw_describe(q, n);
}

// sw_describe makes a frame of each of the first n mbufs, and returns n.
unsigned sw_describe(struct sw_queues *q, unsigned n)
{
	for (unsigned i = 0; i < n; i++) {
		struct rte_mbuf *m = q->mbufs[i];
		void *data = rte_pktmbuf_mtod(m, void *);
		fetch_to_write(data); // a NIC leaves it in the last-level cache at best
		// Buffers hold the whole MTU, so a chain is an oversized frame: it counts as truncated.
		q->frames[i] = (struct sw_frame){.data = data, .len = likely(m->nb_segs == 1) ? m->data_len : 0};
	}
	return n;
}

// transmit sends what the device has room for, frees the rest, and returns how many it sent.
// Waiting for room would only move the loss to the receive ring, where it would hit both directions.
static unsigned transmit(struct sw_queues *q, uint16_t device, struct rte_mbuf **mbufs, unsigned n)
{
	unsigned sent = 0;
	for (unsigned took = !paused(device); took > 0 && sent < n; sent += took)
		took = rte_eth_tx_burst(device, q->queue, mbufs + sent, n - sent);
	if (unlikely(sent < n))
		rte_pktmbuf_free_bulk(mbufs + sent, n - sent);
	return sent;
}

static void flush(struct sw_queues *q, struct sw_outbox *box)
{
	for (unsigned i = transmit(q, box->device, box->mbufs, box->count); i < box->count; i++)
		q->lost += box->weights[i];
	box->count = 0;
}

static inline void post(struct sw_queues *q, struct sw_outbox *box, struct rte_mbuf *m, uint16_t weight)
{
	box->mbufs[box->count] = m;
	box->weights[box->count] = weight;
	if (unlikely(++box->count == SW_MAX_BURST))
		flush(q, box);
}

static void post_extra(struct sw_queues *q, const struct sw_extra *x, const uint8_t *arena)
{
	struct sw_outbox *box = &q->out[q->box[x->link]];
	struct rte_mbuf *m = rte_pktmbuf_alloc(box->pool);
	if (unlikely(m == NULL || x->len > rte_pktmbuf_tailroom(m))) {
		q->lost += x->weight;
		rte_pktmbuf_free(m);
		return;
	}
	memcpy(rte_pktmbuf_mtod(m, void *), arena + x->offset, x->len);
	m->pkt_len = m->data_len = x->len;
	post(q, box, m, x->weight);
}

unsigned sw_send(struct sw_queues *q, unsigned frames, const struct sw_extra *extras, unsigned n_extras,
		 const uint8_t *arena)
{
	uint8_t any = 0, all = 0xff;
	for (unsigned i = 0; i < frames; i++) {
		struct sw_frame f = q->frames[i];
		struct rte_mbuf *m = q->mbufs[i];
		if (f.out != 0) { // otherwise another worker may have it by now
			m->data_off += f.shift;
			m->pkt_len = m->data_len = f.len;
		}
		uint8_t link = f.out ? f.link : 0;
		any |= link, all &= link;
	}
	// The usual burst goes one way, as it is, and needs no sorting into outboxes.
	if (likely(any == all && any != 0 && n_extras == 0))
		return frames - transmit(q, q->out[q->box[any]].device, q->mbufs, frames);

	// Drops are gathered at the start of the array, and freed together: a flood is nothing else.
	unsigned drops = q->lost = 0;
	for (unsigned i = 0;;) {
		for (unsigned end = n_extras > 0 ? extras->before : frames; i < end; i++) {
			if (q->frames[i].out == 0)
				q->mbufs[drops++] = q->mbufs[i];
			else
				post(q, &q->out[q->box[q->frames[i].link]], q->mbufs[i], 1);
		}
		if (n_extras-- == 0)
			break;
		post_extra(q, extras++, arena);
	}
	for (int box = 1; box <= q->devices; box++)
		flush(q, &q->out[box]);
	rte_pktmbuf_free_bulk(q->mbufs, drops);
	return q->lost;
}
