//go:build linux

package main

import (
	"fmt"
	"net"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"
)

const cgn6, cgn4 = "2001:db8:eeee:d::2", "198.19.0.2"

// cgn adds a carrier-grade NAT for one CE: the kernel's, behind a tunnel.
// The tunnel is ours, since the kernel may lack one.
func (n *network) cgn() {
	cgn := n.router("cgn")
	join(n.access, "2001:db8:eeee:d::1/64", cgn, cgn6+"/64")
	join(n.upstream, "198.19.0.1/24", cgn, cgn4+"/24")
	device := must(cgn, func() (*os.File, error) {
		fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
		request, _ := unix.NewIfreq("tunnel")
		request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
		if err == nil {
			err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request)
		}
		return os.NewFile(uintptr(fd), "tunnel"), err
	})
	tunnel := must(cgn, func() (*net.IPConn, error) {
		return net.ListenIP("ip6:4", &net.IPAddr{IP: net.ParseIP(cgn6)})
	})
	n.onClose(func() { device.Close() })
	n.onClose(func() { tunnel.Close() })
	cgn.sh(`ip link set tunnel up mtu 1460; ip route add 192.168.0.0/16 dev tunnel; ip route add 192.0.0.0/29 dev tunnel
ip route add default via 198.19.0.1; ip route add default via 2001:db8:eeee:d::1
nft 'add table ip nat; add chain ip nat out { type nat hook postrouting priority srcnat; };
add rule ip nat out ip saddr { 192.168.1.2, 192.0.0.2 } masquerade'`)
	var ce atomic.Pointer[net.IPAddr]
	go func() {
		buffer := make([]byte, 1<<16)
		for {
			size, from, err := tunnel.ReadFromIP(buffer)
			if err != nil {
				return
			}
			ce.Store(from)
			_, _ = device.Write(buffer[:size])
		}
	}()
	go func() {
		buffer := make([]byte, 1<<16)
		for {
			size, err := device.Read(buffer)
			if err != nil {
				return
			}
			if ce.Load() != nil && buffer[0]>>4 == 4 {
				_, _ = tunnel.WriteToIP(buffer[:size], ce.Load())
			}
		}
	}()
}

func (n *node) isSeenAs(t *testing.T, address string) {
	t.Helper()
	_, seen := n.fetch("GET", "http://"+server4+"/whoami", nil)
	contains(t, seen, address+":")
}

func TestAPrivateHostOfSAMReachesTheCGN(t *testing.T) {
	t.Parallel()
	isp := testLab(t).isp("sam", fmt.Sprintf("cgn_address = %q", cgn6))
	isp.cgn()
	h := isp.homes[0]
	h.host.isSeenAs(t, cgn4)
	h.host.transfers(t, server4)
	h.ce.isSeenAs(t, "192.0.2.18")
	_, seen := isp.network.server.fetch("GET", "http://"+h.web+"/whoami", nil)
	if !strings.Contains(seen, server4) || !h.host.echoes(server4, 5000) {
		t.Error("a forward, or a fragmented datagram, does not pass")
	}
}

func TestA4over6CEUsesDSLiteUntilItHasALease(t *testing.T) {
	t.Parallel()
	n := testLab(t).network()
	n.server.serve()
	n.cgn()
	h := n.ownHome(0)
	n.access.sh("ip route add 2001:db8:7::/56 via %s", onLink6(0))
	h.configure(fmt.Sprintf("prefix = \"2001:db8:7::/56\"\ncgn_address = %q", cgn6),
		"[[domain]]\nmode = \"4over6\"\n"+viaBR)
	h.process = h.ce.start(binary, "ce", "--config", h.configPath())
	n.await("the fallback", func() bool { return strings.Contains(h.status().Waiting, "uses the NAT at") })
	h.host.isSeenAs(t, cgn4)
	h.host.transfers(t, server4)
	h.ce.pings(t, server4)

	r := n.relay(relayConfig{domains: lwDomain + leasesToAll}, lwRoutes...)
	n.await("a lease", func() bool { return h.status().Holder != nil })
	h.host.isSeenAs(t, r.list()[0].IPv4)
}
