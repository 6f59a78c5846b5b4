//go:build linux

package main

import (
	"fmt"
	"strings"
)

// A cluster is relays and three members of etcd, all on one management network.
type cluster struct {
	*network
	router  *node
	members [3]*member
	relays  []*relay
}

type member struct {
	*node
	*process
	address string
}

func (n *network) cluster(relays int, domains string) *cluster {
	c := &cluster{network: n, router: n.router("management")}
	for i := range c.members {
		c.members[i] = &member{node: n.node(fmt.Sprint("etcd", i)), address: fmt.Sprintf("10.253.%d.2", i)}
		c.connect(c.members[i].node, i)
	}
	for _, m := range c.members {
		c.run(m)
	}
	for range relays {
		c.addRelay(domains).launch()
	}
	c.awaitConnected()
	return c
}

func (c *cluster) connect(n *node, subnet int) {
	join(c.router, fmt.Sprintf("10.253.%d.1/24", subnet), n, fmt.Sprintf("10.253.%d.2/24", subnet))
	n.sh("ip route add 10.253.0.0/16 via 10.253.%d.1", subnet)
}

const clusterKeys = `[cluster]
etcd = ["http://10.253.0.2:2379", "http://10.253.1.2:2379", "http://10.253.2.2:2379"]
`

// addRelay adds one that is not started yet. With no domains, it shares the fleet's config.
func (c *cluster) addRelay(domains string) *relay {
	return c.addRelayWith(relayConfig{domains: domains})
}

func (c *cluster) addRelayWith(config relayConfig) *relay {
	config.dpdk = `idle_sleep = "5ms"`
	config.management = clusterKeys
	if config.domains == "" {
		config.management += fmt.Sprintf("shared_config = true\nname = \"ams-%d\"", 1+len(c.relays))
	}
	r := c.newRelay(len(c.relays), config)
	c.connect(r.node, 10+r.number)
	c.relays = append(c.relays, r)
	return r
}

func (m *member) identity() string {
	return fmt.Sprintf("--name %[1]s --data-dir %[1]s --initial-advertise-peer-urls http://%s:2380 --initial-cluster "+
		"etcd0=http://10.253.0.2:2380,etcd1=http://10.253.1.2:2380,etcd2=http://10.253.2.2:2380", m.name, m.address)
}

func (c *cluster) run(m *member) {
	m.process = m.start("etcd",
		strings.Fields(fmt.Sprintf("%s --listen-peer-urls http://%s:2380 --listen-client-urls http://0.0.0.0:2379 "+
			"--advertise-client-urls http://%[2]s:2379 --logger zap --log-level error", m.identity(), m.address))...)
}

func (c *cluster) awaitConnected() {
	for _, r := range c.relays {
		r.awaitCluster(true)
	}
}

func (r *relay) awaitCluster(connected bool) {
	r.await(fmt.Sprint("etcd to be connected: ", connected), func() bool {
		return r.status().Cluster.Connected == connected
	})
}
