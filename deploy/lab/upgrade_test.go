//go:build linux

package main

import (
	"fmt"
	"path/filepath"
	"testing"
)

// TestUpgradeOneRelayAtATime follows docs/tasks.md, from the program that make test-upgrade has built.
func TestUpgradeOneRelayAtATime(t *testing.T) {
	l := testLab(t)
	l.binary = filepath.Join(repo, "build/released/softwired")
	n := l.network()
	n.server.serve()
	c := n.fleet(repo)
	first := c.relays[0]
	const lw = "[[domain]]\nname = \"lw\"\nmode = \"lw4o6\"\nbr_address = \"2001:db8:fffe::1\"\n" +
		"ipv4_pools = [\"100.64.0.0/16\"]\n"
	first.write("fleet.toml", "%s%s", taygaDomain, lw)
	first.mustCLI("fleet apply --watch 0s fleet.toml")
	first.mustCLI("block 2001:db8:2::/56")
	n.awaitPaths(len(c.relays))
	fingerprint := c.awaitFingerprint()
	host := n.taygaHome().host
	host.pings(t, server4)
	stop := host.chatter()

	bound := 0
	bindAtEach := func(but *relay) {
		for _, r := range c.relays {
			if r != but {
				bound++
				r.check(r.bind(fmt.Sprint("100.64.0.", bound), "2001:db8::1"))
			}
		}
	}
	for _, r := range c.relays {
		r.mustCLI("limit --local --rate 10M 2001:db8:3::/56")
		r.binary = binary // the package is installed, and the old program still runs
		r.sh("%s check --config %s", binary, r.configPath())
		r.mustCLI("drain --hold")
		n.awaitPaths(len(c.relays) - 1)
		bindAtEach(nil)
		r.shutDown(t)
		bindAtEach(r)
		r.boot()
		r.awaitCluster(true)
		if s := r.status(); !s.Draining || s.Fingerprint != fingerprint || len(s.Blocks) != 1 || s.Limits != 1 {
			t.Fatalf("%s came back as %+v", r.name, s)
		}
		r.mustCLI("drain --undo")
		n.awaitPaths(len(c.relays))
		bindAtEach(nil)
		contains(t, r.mustCLI("top --fleet --seconds 1"), taygaPrefix)
	}
	if sent, lost := stop(); lost > 0 || sent == 0 {
		t.Errorf("%d of %d datagrams were lost", lost, sent)
	}
	for _, r := range c.relays {
		r.awaitBindings(bound)
	}
	first.write("fleet.toml", "%s%s%s", taygaDomain, newPool, lw)
	contains(t, first.mustCLI("fleet apply --watch 0s fleet.toml"), "applied as revision 2")
	first.mustCLI("fleet rollback --force")
	if c.awaitFingerprint() != fingerprint {
		t.Error("it did not go back to the config that the old release had stored")
	}
}
