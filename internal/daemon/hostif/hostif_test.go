//go:build linux

package hostif

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/vishvananda/netlink"

	"softwired/internal/config"
	"softwired/internal/testkit/craft"
	"softwired/internal/testkit/running"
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

func open(t *testing.T) (*Interface, *config.Link) {
	l := &config.Link{Number: 2, HostInterface: "sw-test", IPv4Length: 24}
	l.Port = relay.Port{MAC: [6]byte{2, 0, 0, 0, 4, 1}, MTU: 1500, IPv4: netip.MustParseAddr("198.51.100.1")}
	i, err := Open(l)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(i.Close)
	return i, l
}

func expectRoutes(t *testing.T, i *Interface, prefixes ...string) {
	t.Helper()
	var wanted []netip.Prefix
	var want, got []string
	for _, text := range prefixes {
		wanted = append(wanted, netip.MustParsePrefix(text))
		want = append(want, text+" metric 1002")
	}
	errSet := i.SetRoutes(table, pktio.Internet, wanted)
	routes, errList := netlink.RouteListFiltered(netlink.FAMILY_V4, &netlink.Route{Table: table},
		netlink.RT_FILTER_TABLE)
	for _, r := range routes {
		got = append(got, fmt.Sprint(r.Dst, " metric ", r.Priority))
	}
	if err := errors.Join(errSet, errList); err != nil || !slices.Equal(got, want) {
		t.Errorf("the kernel has %q, want %q: %v", got, want, err)
	}
}

func TestRoutesFollowWhatIsWantedAndComeBackAfterABounce(t *testing.T) {
	i, _ := open(t)
	expectRoutes(t, i, "192.0.2.0/24", "198.18.0.0/24")
	expectRoutes(t, i, "198.18.0.0/24", "203.0.113.0/24")
	if err := errors.Join(netlink.LinkSetDown(i.link), netlink.LinkSetUp(i.link)); err != nil {
		t.Fatal(err)
	}
	running.Await(t, "word of the bounce", i.Disturbed)
	expectRoutes(t, i, "198.18.0.0/24", "203.0.113.0/24")
	expectRoutes(t, i)
}

func TestAMACThatSomebodyChangesIsSetBack(t *testing.T) {
	i, l := open(t)
	if err := netlink.LinkSetHardwareAddr(i.link, []byte{2, 9, 9, 9, 9, 9}); err != nil {
		t.Fatal(err)
	}
	running.Await(t, "its own MAC", func() bool {
		now, err := netlink.LinkByName(l.HostInterface)
		return err == nil && bytes.Equal(now.Attrs().HardwareAddr, l.MAC[:])
	})
}

func TestTheHostAsksForTheSenderOfAPing(t *testing.T) {
	const ipv4, arp = 0x0800, 0x0806
	i, _ := open(t)
	sender := netip.MustParseAddr("198.51.100.2")
	asked := make(chan []byte, 100)
	go i.Collect(func(p relay.Parcel) {
		if p.EtherType == arp {
			asked <- slices.Clone(p.Packet)
		}
	})
	ping := craft.Between(sender.String(), "198.51.100.1").Ping(1, nil)
	running.Await(t, "an ARP request", func() bool {
		i.Deliver(&relay.Parcel{Neighbor: [6]byte{2, 0, 0, 0, 4, 2}, EtherType: ipv4, Packet: ping})
		return len(asked) > 0
	})
	if request := <-asked; !bytes.HasSuffix(request, sender.AsSlice()) {
		t.Errorf("it asked %x", request)
	}
}

func TestANameThatIsTakenIsExplained(t *testing.T) {
	_, l := open(t)
	if _, err := Open(l); !strings.Contains(fmt.Sprint(err), "a name that no interface has") {
		t.Error(err)
	}
}
