//go:build linux

package hostif

import (
	"bytes"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"softwired/internal/config"
	"softwired/internal/testkit/running"
	"softwired/internal/tools/craft"
	"softwired/pktio"
	"softwired/relay"
)

// TestMain runs the tests again, in a network namespace that ends with them.
func TestMain(m *testing.M) {
	const inside = "SOFTWIRED_TEST_NAMESPACE"
	if os.Getenv(inside) != "" {
		m.Run()
		return
	}
	cmd := exec.Command(os.Args[0], os.Args[1:]...)
	cmd.Env = append(os.Environ(), inside+"=yes")
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
	if os.Geteuid() != 0 {
		cmd.SysProcAttr.Cloneflags |= syscall.CLONE_NEWUSER
		cmd.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
	}
	if err := cmd.Run(); err != nil {
		fmt.Println(err)
		os.Exit(1)
	}
}

const table = 464

func open(t *testing.T, send func(relay.PuntedPacket)) (*Interface, *config.Link) {
	l := &config.Link{Number: 2, HostInterface: "sw-test", IPv4Length: 24, IPv6Length: 64}
	l.Link = relay.Link{
		Carries: pktio.Internet, MAC: [6]byte{2, 0, 0, 0, 4, 1}, MTU: 1500,
		IPv4: netip.MustParseAddr("198.51.100.1"), IPv6: netip.MustParseAddr("2001:db8:eeee::1"),
	}
	i, err := Open(l, send)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(i.Close)
	return i, l
}

func ignore(relay.PuntedPacket) {}

func sh(t *testing.T, script string) string {
	out, err := exec.Command("sh", "-ec", script).CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return string(out)
}

func reconcile(i *Interface, l *config.Link, prefixes ...string) (int, error) {
	var routes [pktio.Access + 1][]netip.Prefix
	for _, text := range prefixes {
		routes[pktio.Internet] = append(routes[pktio.Internet], netip.MustParsePrefix(text))
	}
	return i.Reconcile(l, table, routes)
}

func expectRoutes(t *testing.T, i *Interface, l *config.Link, prefixes ...string) {
	t.Helper()
	_, err := reconcile(i, l, prefixes...)
	got := sh(t, "ip route show table all | awk '/table 464 .*metric 1002/ { print $1 }'")
	if err != nil || !slices.Equal(strings.Fields(got), prefixes) {
		t.Errorf("the kernel has %q, want %q: %v", got, prefixes, err)
	}
	if changes, _ := reconcile(i, l, prefixes...); changes > 0 {
		t.Errorf("it made %d more changes", changes)
	}
}

func TestRoutesFollowWhatIsWanted(t *testing.T) {
	i, l := open(t, ignore)
	expectRoutes(t, i, l, "192.0.2.0/24", "198.18.0.0/24")
	expectRoutes(t, i, l, "198.18.0.0/24", "203.0.113.0/24", "2001:db8:ffff::/64")
	expectRoutes(t, i, l)
}

func TestWhatSomebodyChangesIsPutBack(t *testing.T) {
	i, l := open(t, ignore)
	for _, mischief := range []string{
		"true",
		"ip route flush table 464; ip -6 route flush table 464",
		"ip link set sw-test down; ip link set sw-test up",
		"ip link delete sw-test",
		"ip address flush dev sw-test",
		"ip link set sw-test address 02:09:09:09:09:09",
		"ip route add 10.0.0.0/8 dev sw-test table 464 metric 1002 proto static",
	} {
		sh(t, mischief)
		expectRoutes(t, i, l, "192.0.2.0/24", "2001:db8:ffff::/64")
		state := sh(t, "ip address show dev sw-test")
		for _, want := range []string{
			"02:00:00:00:04:01", "198.51.100.1/24", "2001:db8:eeee::1/64", "fe80::ff:fe00:401",
		} {
			if !strings.Contains(state, want) {
				t.Errorf("after %s, it lacks %s", mischief, want)
			}
		}
	}
}

func TestAListenerThatMissedANewDevicesAddressesHearsOfThemAgain(t *testing.T) {
	i, l := open(t, ignore)
	updates := make(chan netlink.AddrUpdate, 100)
	if err := netlink.AddrSubscribe(updates, t.Context().Done()); err != nil {
		t.Fatal(err)
	}
	if changes, err := reconcile(i, l); changes != 0 || err != nil {
		t.Fatal(changes, err)
	}
	unheard := map[string]bool{"198.51.100.1/24": true, "2001:db8:eeee::1/64": true, "fe80::ff:fe00:401/64": true}
	for len(unheard) > 0 {
		select {
		case u := <-updates:
			if !u.NewAddr {
				t.Fatalf("%s was removed", &u.LinkAddress)
			}
			delete(unheard, u.LinkAddress.String())
		case <-time.After(10 * time.Second):
			t.Fatalf("it heard nothing of %v", unheard)
		}
	}
}

func TestADeviceThatIsSetDownIsReportedAndLeftSo(t *testing.T) {
	i, l := open(t, ignore)
	sh(t, "ip link set sw-test down")
	for range 2 {
		if _, err := reconcile(i, l, "192.0.2.0/24"); !strings.Contains(fmt.Sprint(err), "ip link set sw-test up") {
			t.Error(err)
		}
	}
}

func TestTheHostAsksForTheSenderOfAPing(t *testing.T) {
	const ipv4, arp = 0x0800, 0x0806
	sender := netip.MustParseAddr("198.51.100.2")
	asked := make(chan []byte, 100)
	i, _ := open(t, func(p relay.PuntedPacket) {
		if p.EtherType == arp {
			asked <- slices.Clone(p.Packet)
		}
	})
	ping := craft.Between(sender.String(), "198.51.100.1").Ping(1, nil)
	running.Await(t, "an ARP request", func() bool {
		i.Deliver(&relay.PuntedPacket{Neighbor: [6]byte{2, 0, 0, 0, 4, 2}, EtherType: ipv4, Packet: ping})
		return len(asked) > 0
	})
	if request := <-asked; !bytes.HasSuffix(request, sender.AsSlice()) {
		t.Errorf("it asked %x", request)
	}
}

func TestANameThatIsTakenIsExplained(t *testing.T) {
	_, l := open(t, ignore)
	if _, err := Open(l, ignore); !strings.Contains(fmt.Sprint(err), "a name that no interface has") {
		t.Error(err)
	}
}
