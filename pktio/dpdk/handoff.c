//go:build cgo && linux

#include <linux/futex.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <rte_malloc.h>

#include "binding.h"

struct rte_ring *sw_new_inbox(unsigned size)
{
	struct rte_ring *inbox = rte_zmalloc(NULL, rte_ring_get_memsize(size), RTE_CACHE_LINE_SIZE);
	if (inbox != NULL)
		rte_ring_init(inbox, "inbox", size, RING_F_SC_DEQ);
	return inbox;
}

// A sleeper sets its flag and then looks at its inboxes, and a sender fills an inbox and then looks at the flag.
// With a fence between the two steps on each side, at least one of them sees the other.

void sw_sleep(struct sw_queues *q, int64_t nanoseconds)
{
	bool is_empty = true;
	__atomic_store_n(&q->asleep, 1, __ATOMIC_RELAXED);
	__atomic_thread_fence(__ATOMIC_SEQ_CST);
	for (unsigned device = 0; device < q->devices; device++)
		if (q->inboxes[device] != NULL && !rte_ring_empty(q->inboxes[device]))
			is_empty = false;
	struct timespec timeout = {.tv_sec = nanoseconds / NS_PER_S, .tv_nsec = nanoseconds % NS_PER_S};
	if (is_empty)
		syscall(SYS_futex, &q->asleep, FUTEX_WAIT_PRIVATE, 1, &timeout, NULL, 0);
	__atomic_store_n(&q->asleep, 0, __ATOMIC_RELAXED);
}

static void wake(struct sw_queues *q)
{
	__atomic_thread_fence(__ATOMIC_SEQ_CST);
	if (__atomic_load_n(&q->asleep, __ATOMIC_RELAXED) && __atomic_exchange_n(&q->asleep, 0, __ATOMIC_RELAXED))
		syscall(SYS_futex, &q->asleep, FUTEX_WAKE_PRIVATE, 1, NULL, NULL, 0);
}

// sw_hand_off moves each marked frame to its worker's inbox, and returns how many found no room.
// Those stay in the burst, and sw_send frees them.
unsigned sw_hand_off(struct sw_queues *q, unsigned device, unsigned frames, struct sw_queues *const *all,
		     unsigned workers)
{
	// A list of frames for each worker, in the order that they came, lets each inbox be written once.
	enum { END = SW_MAX_BURST };
	uint16_t first[workers + 1], next[SW_MAX_BURST];
	for (unsigned worker = 0; worker <= workers; worker++)
		first[worker] = END;
	for (unsigned i = frames; i-- > 0;) {
		next[i] = first[q->frames[i].worker];
		first[q->frames[i].worker] = i;
	}

	unsigned lost = 0;
	for (unsigned worker = 1; worker <= workers; worker++) {
		void *mbufs[SW_MAX_BURST];
		unsigned n = 0;
		for (unsigned i = first[worker]; i != END; i = next[i])
			mbufs[n++] = q->mbufs[i];
		if (n == 0)
			continue;
		struct sw_queues *to = all[worker - 1];
		unsigned moved = rte_ring_mp_enqueue_burst(to->inboxes[device], mbufs, n, NULL);
		wake(to);
		lost += n - moved;
		for (unsigned i = first[worker]; moved > 0; i = next[i], moved--)
			q->mbufs[i] = NULL;
	}
	return lost;
}

unsigned sw_take_over(struct sw_queues *q, unsigned device)
{
	return sw_describe(q, rte_ring_sc_dequeue_burst(q->inboxes[device], (void **)q->mbufs, SW_MAX_BURST, NULL));
}

void sw_empty_inboxes(struct sw_queues *q)
{
	void *mbuf;
	for (unsigned device = 0; device < q->devices; device++)
		while (q->inboxes[device] != NULL && rte_ring_sc_dequeue(q->inboxes[device], &mbuf) == 0)
			rte_pktmbuf_free(mbuf);
}
