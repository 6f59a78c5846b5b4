//go:build linux

package main

import (
	"fmt"
	"strings"
	"syscall"
)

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
