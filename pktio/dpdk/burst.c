//go:build cgo && linux

#include "binding.h"

// Vector drivers want to be asked for a multiple of this, and some return no more than it.
enum { RX_STEP = 32 };

unsigned sw_receive(struct sw_queues *q, uint16_t device)
{
	unsigned n = 0, got;
	do {
		got = rte_eth_rx_burst(device, q->queue, q->mbufs + n, (SW_MAX_BURST - n) & -RX_STEP);
		n += got;
	} while (got >= RX_STEP && n <= SW_MAX_BURST - RX_STEP);

	for (unsigned i = 0; i < n; i++) {
		struct rte_mbuf *m = q->mbufs[i];
		void *data = rte_pktmbuf_mtod(m, void *);
		rte_prefetch0(data); // a NIC leaves it in the last-level cache at best
		// Buffers hold the whole MTU, so a chain is an oversized frame: it counts as truncated.
		q->frames[i] = (struct sw_frame){.data = data, .len = likely(m->nb_segs == 1) ? m->data_len : 0};
	}
	return n;
}

// flush sends what the device has room for, and frees the rest. Waiting for room would only move
// the loss to the receive ring, where it would hit the other direction too.
static void flush(struct sw_queues *q, struct sw_outbox *box)
{
	unsigned sent = 0;
	for (unsigned took = 1; took > 0 && sent < box->count; sent += took)
		took = rte_eth_tx_burst(box->device, q->queue, box->mbufs + sent, box->count - sent);
	for (; sent < box->count; sent++) {
		q->lost += box->weights[sent];
		rte_pktmbuf_free(box->mbufs[sent]);
	}
	box->count = 0;
}

static inline void post(struct sw_queues *q, struct sw_outbox *box, struct rte_mbuf *m, uint16_t len, uint16_t weight)
{
	m->pkt_len = m->data_len = len;
	box->mbufs[box->count] = m;
	box->weights[box->count] = weight;
	if (unlikely(++box->count == SW_MAX_BURST))
		flush(q, box);
}

static void post_extra(struct sw_queues *q, const struct sw_extra *x, const uint8_t *arena)
{
	struct sw_outbox *box = &q->out[x->out];
	struct rte_mbuf *m = rte_pktmbuf_alloc(box->pool);
	if (unlikely(m == NULL || x->len > rte_pktmbuf_tailroom(m))) {
		q->lost += x->weight;
		rte_pktmbuf_free(m);
		return;
	}
	memcpy(rte_pktmbuf_mtod(m, void *), arena + x->offset, x->len);
	post(q, box, m, x->len, x->weight);
}

unsigned sw_send(struct sw_queues *q, unsigned frames, const struct sw_extra *extras, unsigned n_extras, const uint8_t *arena)
{
	q->lost = 0;
	for (unsigned i = 0;;) {
		for (unsigned end = n_extras > 0 ? extras->before : frames; i < end; i++) {
			struct sw_frame f = q->frames[i];
			struct rte_mbuf *m = q->mbufs[i];
			if (unlikely(f.out == 0)) {
				rte_pktmbuf_free(m);
				continue;
			}
			m->data_off += f.shift;
			post(q, &q->out[f.out], m, f.len, 1);
		}
		if (n_extras-- == 0)
			break;
		post_extra(q, extras++, arena);
	}
	for (int port = 1; port < SW_PORTS; port++)
		flush(q, &q->out[port]);
	return q->lost;
}
