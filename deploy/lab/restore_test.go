//go:build linux

package main

import (
	"strings"
	"syscall"
	"testing"
)

// restoreBehind restores etcd to before a change of the first relay's, while both relays are stopped. It then starts
// the second, which never saw that change.
func (c *cluster) restoreBehind() (ahead, stale *relay) {
	ahead, stale = c.relays[0], c.relays[1]
	c.check(ahead.bind("192.0.2.1", "2001:db8:1::1"))
	stale.awaitBindings(1)
	_ = stale.stop(syscall.SIGKILL)
	c.snapshot()
	c.check(ahead.bind("192.0.2.2", "2001:db8:2::1"))
	_ = ahead.stop(syscall.SIGKILL)
	c.restore()
	stale.launch()
	stale.awaitCluster(true)
	return ahead, stale
}

func TestAReseedKeepsADeleteFromAfterTheRestore(t *testing.T) {
	t.Parallel()
	c := testLab(t).network().cluster(2, lwDomain)
	ahead, stale := c.restoreBehind()
	stale.mustCLI("binding del --domain lw 192.0.2.1")
	ahead.launch()
	c.awaitHalt()
	ahead.mustCLI("binding reseed")
	if list := c.awaitAgreement(); strings.Contains(list, "192.0.2.1,") || !strings.Contains(list, "192.0.2.2,") {
		t.Error(list)
	}
}

func TestAfterTwoRestoresNoReseedLosesChangesUnasked(t *testing.T) {
	t.Parallel()
	c := testLab(t).network().cluster(2, lwDomain)
	ahead, stale := c.restoreBehind()
	for _, host := range "345" {
		c.check(stale.bind("192.0.2."+string(host), "2001:db8:3::"+string(host)))
	}
	c.restore()
	ahead.launch()
	for _, r := range c.relays {
		r.await("the fork", func() bool { return strings.Contains(r.status().Cluster.Problem, "the changes of both") })
		r.refuses(t, "binding reseed", "each have changes")
	}
}

func TestADeleteIsSeenThoughEtcdWasCompactedAtIt(t *testing.T) {
	t.Parallel()
	c := testLab(t).network().cluster(2, lwDomain)
	a, b := c.relays[0], c.relays[1]
	c.check(a.bind("192.0.2.1", "2001:db8:1::1"))
	b.awaitBindings(1)
	_ = b.stop(syscall.SIGKILL)
	a.mustCLI("binding del --domain lw 192.0.2.1")
	c.control("compact --physical %d", a.status().Cluster.Revision)
	b.launch()
	b.awaitBindings(0)
}

func TestARestoreNeitherBringsBackAConfigNorShortensTheWayBack(t *testing.T) {
	t.Parallel()
	c := &changer{cluster: testLab(t).network().cluster(2, ""), mss: 1000}
	r := c.relays[0]
	c.apply(r)
	c.snapshot()
	for range 3 {
		c.apply(r)
	}
	c.restore()
	c.await("the config", func() bool { return r.fleet().Revision == 4 })
	c.await("a rollback", func() bool {
		_, err := r.cli("fleet rollback --watch 0s")
		return err == nil
	})
	c.expect(t, 1003)

	_, canary := c.begin(r)
	canary.signal(syscall.SIGSTOP)
	c.snapshot()
	other := c.relays[1-canary.number]
	c.await("the rollout to be rolled back", func() bool { return other.fleet().Rollout == nil })
	canary.signal(syscall.SIGCONT)
	c.expect(t, 1003)
	c.restore()
	c.await("it to be rolled back again", func() bool {
		history, _ := r.cli("fleet history")
		return strings.Contains(history, "before etcd was restored")
	})
	c.expect(t, 1003)
}
