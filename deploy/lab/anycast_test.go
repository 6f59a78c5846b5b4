//go:build linux

package main

import (
	"bytes"
	"fmt"
	"io"
	"strings"
	"syscall"
	"testing"
)

func TestTwoRelaysBehindAnycast(t *testing.T) {
	t.Parallel()
	n := testLab(t).network()
	n.server.serve()
	relays := []*relay{n.newRelay(0, hosted(taygaDomain)), n.newRelay(1, hosted(taygaDomain))}
	n.anycast(repo, relays)
	h := n.taygaHome()
	n.awaitPaths(2)
	n.await("BFD", func() bool {
		return strings.Count(n.upstream.sh("birdc -s upstream.ctl show bfd sessions"), " Up ") == 2
	})

	mac := func() string { return relays[0].sh("ip -brief link show sw-access | awk '{print $3}'") }
	own := mac()
	relays[0].sh("ip link set sw-access address 02:11:22:33:44:55") // as udev may
	n.await("the host interface to get its MAC back", func() bool { return strings.Contains(own, ":") && mac() == own })

	contains(t, relays[0].mustCLI("drain"), "DRAINING")
	n.awaitPaths(1)
	relays[0].mustCLI("drain --undo")
	n.awaitPaths(2)

	relays[1].domains += secondRule
	relays[1].configure()
	relays[1].mustCLI("reload")
	n.await("the new pool", func() bool { return n.upstream.sh("ip route show 198.18.0.0/24") != "" })

	n.access.sh("nft 'add table ip6 mute; add chain ip6 mute out { type filter hook output priority 0; }; " +
		"add rule ip6 mute out oifname relay0 icmpv6 type { 135, 136 } drop'")
	n.await("a relay that has lost one gateway to withdraw from the other side too", func() bool {
		return strings.Count(n.upstream.sh("ip route show 192.0.2.0/24"), "via") == 1
	})
	n.access.sh("nft delete table ip6 mute")
	n.awaitPaths(2)

	// Downloads are started until ECMP puts the two directions of one on different relays.
	const size, first = 30 << 20, 1 << 20
	for range 40 {
		before := [2]struct{ down, up uint64 }{}
		for i, r := range relays {
			d := r.status().Domains[0]
			before[i].down, before[i].up = d.Down.Packets, d.Up.Packets
		}
		answer, err := h.host.web().Get(fmt.Sprintf("http://%s/noise/%d", server4, size))
		n.check(err)
		start, err := io.ReadAll(io.LimitReader(answer.Body, first))
		n.check(err)
		for i, r := range relays {
			if d := r.status().Domains[0]; d.Down.Packets-before[i].down > 500 && d.Up.Packets-before[i].up < 5 {
				_ = r.stop(syscall.SIGKILL)
				got := digest(io.MultiReader(bytes.NewReader(start), answer.Body))
				want := digest(noise(size))
				if got != want {
					t.Errorf("got  %s\nwant %s", got, want)
				}
				n.awaitPaths(1)
				return
			}
		}
		answer.Body.Close()
	}
	t.Fatal("no download had its directions on different relays")
}
