//go:build cgo && linux

// Each function here that has the name of one of DPDK's takes its place, for the relay and for the bonding driver.
// It calls DPDK's own, and then adds what the modelled driver would do.

#define _GNU_SOURCE
#include <dlfcn.h>
#include <unistd.h>

#include <rte_ethdev.h>
#include <rte_flow.h>
#include <rte_timer.h>

#include "model.h"

#define REAL(function) ((__typeof__(&function))dlsym(RTLD_NEXT, #function))

enum { MODELS = 8 };
static struct model models[MODELS];
static unsigned n_models;

static struct rte_timer watchdogs[MODELS];
static struct { rte_eth_dev_cb_fn call; } listeners[RTE_MAX_ETHPORTS][RTE_ETH_EVENT_MAX];
static struct queue { struct model *model; struct model_ring *ring; } queues[MODELS][MODEL_QUEUES];
static void *queue_pointers[MODELS][MODEL_QUEUES];

struct model *model_new(void) { return &models[n_models++]; }

static struct model *model_of(uint16_t port)
{
	char name[RTE_ETH_NAME_MAX_LEN];
	if (REAL(rte_eth_dev_get_name_by_port)(port, name) != 0)
		return NULL;
	for (unsigned i = 0; i < n_models; i++)
		if (strcmp(models[i].device, name) == 0) {
			models[i].port = port;
			return &models[i];
		}
	return NULL;
}

void model_arrive(struct model *m, unsigned queue, unsigned frames)
{
	struct model_ring *ring = &m->rings[queue];
	unsigned taken = RTE_MIN(frames, ring->waiting);
	for (unsigned i = 0; i < MODEL_QUEUES; i++)
		if (m->rings[i].size > 0 && m->rings[i].waiting == 0 && !m->rings[i].drops)
			taken = 0;
	if (m->vlans_hide_untagged && m->vlans > 0)
		return;
	ring->waiting -= taken;
	ring->full += taken;
	m->missed += frames - taken;
}

// Like the vector paths of i40e, ice and iavf, this refills one batch, and then returns all that it is asked for.
static uint16_t receive(void *queue, struct rte_mbuf **mbufs, uint16_t most)
{
	struct model *m = ((struct queue *)queue)->model;
	struct model_ring *ring = ((struct queue *)queue)->ring;
	if (ring->size - ring->waiting - ring->full > m->refill)
		ring->waiting += m->refill;
	unsigned n = RTE_MIN(most & -8u, ring->full);
	if (n == 0 || rte_pktmbuf_alloc_bulk(ring->pool, mbufs, n) != 0)
		return 0;
	for (unsigned i = 0; i < n; i++)
		memset(rte_pktmbuf_append(mbufs[i], 60), 0, 60);
	ring->full -= n;
	m->received += n;
	return n;
}

static uint16_t transmit(void *queue, struct rte_mbuf **mbufs, uint16_t n)
{
	((struct queue *)queue)->model->sent += n;
	rte_pktmbuf_free_bulk(mbufs, n);
	return n;
}

void model_report(struct model *m, int event)
{
	if (listeners[m->port][event].call != NULL)
		listeners[m->port][event].call(m->port, event, NULL, NULL);
}

// Like ena, a model may notice that its NIC is dead only from a timer.
static void watch(struct rte_timer *timer __rte_unused, void *model)
{
	if (__atomic_exchange_n(&((struct model *)model)->is_dead, false, __ATOMIC_SEQ_CST))
		model_report(model, RTE_ETH_EVENT_INTR_RESET);
}

int rte_eth_dev_callback_register(uint16_t port, enum rte_eth_event_type event, rte_eth_dev_cb_fn call, void *arg)
{
	listeners[port][event].call = call;
	return REAL(rte_eth_dev_callback_register)(port, event, call, arg);
}

int rte_eth_stats_get(uint16_t port, struct rte_eth_stats *stats)
{
	int code = REAL(rte_eth_stats_get)(port, stats);
	struct model *m = model_of(port);
	if (m != NULL)
		stats->ipackets = m->received;
	return code;
}

int rte_eth_dev_get_name_by_port(uint16_t port, char *name)
{
	struct model *m = model_of(port);
	if (m == NULL || !m->has_own_name)
		return REAL(rte_eth_dev_get_name_by_port)(port, name);
	sprintf(name, "mlx4_%u port 1", port);
	return 0;
}

int rte_eth_dev_get_port_by_name(const char *name, uint16_t *port)
{
	int failed = REAL(rte_eth_dev_get_port_by_name)(name, port);
	struct model *m = failed ? NULL : model_of(*port);
	return m != NULL && m->has_own_name ? -ENODEV : failed;
}

int rte_eth_dev_info_get(uint16_t port, struct rte_eth_dev_info *info)
{
	int failed = REAL(rte_eth_dev_info_get)(port, info);
	struct model *m = model_of(port);
	if (m != NULL) {
		info->driver_name = m->driver;
		info->flow_type_rss_offloads = m->rss_types;
		info->rx_offload_capa |= RTE_ETH_RX_OFFLOAD_VLAN_FILTER;
	}
	return failed;
}

int rte_eth_link_get_nowait(uint16_t port, struct rte_eth_link *link)
{
	int failed = REAL(rte_eth_link_get_nowait)(port, link);
	struct model *m = model_of(port);
	if (m != NULL && __atomic_load_n(&m->is_down, __ATOMIC_SEQ_CST))
		link->link_status = RTE_ETH_LINK_DOWN;
	return failed;
}

int rte_eth_dev_configure(uint16_t port, uint16_t rx, uint16_t tx, const struct rte_eth_conf *asked)
{
	struct rte_eth_conf conf = *asked;
	struct model *m = model_of(port);
	if (m != NULL) {
		m->asked_rss = conf.rx_adv_conf.rss_conf.rss_hf;
		conf.rx_adv_conf.rss_conf.rss_hf = 0;
		conf.rxmode.offloads = 0;
	}
	return REAL(rte_eth_dev_configure)(port, rx, tx, &conf);
}

int rte_eth_rx_queue_setup(uint16_t port, uint16_t queue, uint16_t size, unsigned node,
			   const struct rte_eth_rxconf *conf, struct rte_mempool *pool)
{
	struct model *m = model_of(port);
	if (m != NULL)
		m->rings[queue] = (struct model_ring){
			.size = size, .waiting = size, .drops = conf != NULL && conf->rx_drop_en, .pool = pool};
	return REAL(rte_eth_rx_queue_setup)(port, queue, size, node, conf, pool);
}

int rte_eth_dev_start(uint16_t port)
{
	int failed = REAL(rte_eth_dev_start)(port);
	struct model *m = model_of(port);
	if (failed || m == NULL)
		return failed;
	unsigned index = m - models;
	for (unsigned i = 0; i < MODEL_QUEUES; i++) {
		queues[index][i] = (struct queue){m, &m->rings[i]};
		queue_pointers[index][i] = &queues[index][i];
	}
	struct rte_eth_fp_ops *ops = &rte_eth_fp_ops[port];
	ops->rxq.data = ops->txq.data = queue_pointers[index];
	ops->rx_pkt_burst = receive;
	ops->tx_pkt_burst = transmit;
	if (m->has_watchdog) {
		rte_timer_subsystem_init();
		rte_timer_reset(&watchdogs[index], rte_get_timer_hz() / 100, PERIODICAL, rte_lcore_id(), watch, m);
	}
	return 0;
}

int rte_eth_dev_reset(uint16_t port)
{
	struct model *m = model_of(port);
	if (m == NULL)
		return REAL(rte_eth_dev_reset)(port);
	__atomic_store_n(&m->is_resetting, true, __ATOMIC_SEQ_CST);
	while (__atomic_load_n(&m->reset_hangs, __ATOMIC_SEQ_CST))
		usleep(1000);
	m->resets++;
	m->vlans = 0;
	m->n_rules = 0;
	__atomic_store_n(&m->is_resetting, false, __ATOMIC_SEQ_CST);
	return 0;
}

int rte_eth_dev_vlan_filter(uint16_t port, uint16_t vlan, int on)
{
	struct model *m = model_of(port);
	if (m == NULL)
		return REAL(rte_eth_dev_vlan_filter)(port, vlan, on);
	m->vlans = on ? m->vlans | 1u << vlan % 32 : m->vlans & ~(1u << vlan % 32);
	return 0;
}

// This refuses what ice's parser of rules refuses.
struct rte_flow *rte_flow_create(uint16_t port, const struct rte_flow_attr *attr, const struct rte_flow_item *items,
				 const struct rte_flow_action *actions, struct rte_flow_error *error __rte_unused)
{
	struct model *m = model_of(port);
	const struct rte_flow_item_raw *sample = items[0].spec, *mask = items[0].mask;
	const struct rte_flow_action_rss *rss = actions[0].conf;
	rte_errno = ENOTSUP;
	if (m == NULL || !m->takes_rules || !attr->ingress || m->n_rules == MODEL_RULES)
		return NULL;
	if (items[0].type != RTE_FLOW_ITEM_TYPE_RAW || items[1].type != RTE_FLOW_ITEM_TYPE_END)
		return NULL;
	if (actions[0].type != RTE_FLOW_ACTION_TYPE_RSS || rss->level || rss->key_len || rss->queue)
		return NULL;
	size_t length = strlen((const char *)sample->pattern);
	if (length != sample->length || length != strlen((const char *)mask->pattern) || length >= MODEL_HEX)
		return NULL;
	strcpy(m->samples[m->n_rules], (const char *)sample->pattern);
	strcpy(m->masks[m->n_rules++], (const char *)mask->pattern);
	return (struct rte_flow *)m;
}
