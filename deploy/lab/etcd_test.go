//go:build linux

package main

import (
	"fmt"
	"strings"
	"syscall"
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

func (c *cluster) addRelay(domains string) *relay {
	const keys = `[cluster]
etcd = ["http://10.253.0.2:2379", "http://10.253.1.2:2379", "http://10.253.2.2:2379"]`
	r := c.newRelay(len(c.relays), relayConfig{dpdk: `idle_sleep = "5ms"`, management: keys, domains: domains})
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

// drop makes a node lose all TCP to and from a port, until the result is called.
func (n *node) drop(port int) (mend func()) {
	n.sh("nft 'add table ip cut; add chain ip cut in { type filter hook input priority 0; }; "+
		"add rule ip cut in tcp dport %d drop; add rule ip cut in tcp sport %[1]d drop'", port)
	return func() { n.sh("nft delete table ip cut") }
}

func (c *cluster) control(format string, args ...any) (out string) {
	c.await("etcdctl", func() bool {
		var err error
		out, err = c.members[0].try("ETCDCTL_API=3 etcdctl --command-timeout 10s %s", fmt.Sprintf(format, args...))
		return err == nil
	})
	return out
}

func (c *cluster) snapshot() { c.control("snapshot save snapshot.db") }

func (c *cluster) restore() {
	for _, m := range c.members {
		_ = m.stop(syscall.SIGKILL)
	}
	for _, m := range c.members {
		m.sh("rm -r %s; ETCDCTL_API=3 etcdctl snapshot restore snapshot.db %s", m.name, m.identity())
		c.run(m)
	}
}

func (c *cluster) awaitConnected() {
	for _, r := range c.relays {
		r.awaitCluster(true)
	}
}

func (c *cluster) awaitHalt() {
	for _, r := range c.relays {
		r.await(r.name+" to notice", func() bool {
			return strings.Contains(r.status().Cluster.Problem, "binding reseed")
		})
	}
}

// awaitAgreement returns the list that all relays have.
func (c *cluster) awaitAgreement() (list string) {
	c.await("the relays to agree", func() bool {
		list = c.relays[0].mustCLI("binding list --csv")
		for _, r := range c.relays[1:] {
			if r.mustCLI("binding list --csv") != list {
				return false
			}
		}
		return true
	})
	return list
}
