//go:build linux

package main

import (
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"softwired/internal/tools/capture/describe"
	"softwired/internal/tools/craft"
)

// A cable is a raw socket on an interface, for frames that the kernel would not make.
type cable struct {
	*node
	file *os.File
}

func (n *node) cable(name string) cable {
	const everyType = unix.ETH_P_ALL << 8
	file := must(n, func() (*os.File, error) {
		iface, err := net.InterfaceByName(name)
		if err != nil {
			return nil, err
		}
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return nil, err
		}
		return os.NewFile(uintptr(fd), name), unix.Bind(fd, &unix.SockaddrLinklayer{
			Protocol: everyType, Ifindex: iface.Index,
		})
	})
	n.onClose(func() { file.Close() })
	return cable{n, file}
}

func (c cable) send(frame []byte) {
	_, err := c.file.Write(frame)
	c.check(err)
}

// next returns the next frame whose description has this text. The kernel has taken off any VLAN tag.
func (c cable) next(text string) []byte {
	_ = c.file.SetReadDeadline(time.Now().Add(10 * time.Second))
	frame := make([]byte, 1<<16)
	for {
		n, err := c.file.Read(frame)
		if err != nil {
			c.fatalf("no frame with %q: %v", text, err)
		}
		if strings.Contains(describe.Frame(frame[:n]), text) {
			return frame[:n]
		}
	}
}

const host6 = "2001:db8:ffff:0:cb:71:200:0"

func TestOneArmedWithVLANsAndJumboFrames(t *testing.T) {
	t.Parallel()
	port := "mtu = 9000\nmac = \"02:00:00:00:00:01\"\ngateway_mac = \"02:00:00:00:00:02\"\n"
	r := testLab(t).network().newRelay(0, relayConfig{
		internet: port + "vlan = 10", access: port + "vlan = 20", domains: taygaDomain,
	})
	r.sh("sed -i 's/^device.*/device = \"net_tap0,iface=trunk\"/' relay0.toml")
	r.launch()
	trunk := r.cable("trunk")
	capture := r.start("tshark", "-i", "trunk", "-l", "-f", "ether src 02:00:00:00:00:01", "-Y", "udp", "-T", "fields",
		"-e", "vlan.id", "-e", "frame.len")
	link := craft.Link{Dst: [6]byte{2, 5: 1}, Src: [6]byte{2, 5: 2}}

	r.await("tags on the wire", func() bool {
		body := make([]byte, 8952)
		link.VLAN = 10
		trunk.send(link.Frame(craft.Between(server4, tayga4).WithDF().UDP(7, 1216, body)))
		down := trunk.next("> [" + tayga6)
		link.VLAN = 20
		trunk.send(link.Frame(craft.Between(tayga6, host6).UDP(1216, 7, body)))
		up := trunk.next("> " + server4)
		if !craft.Same(down[14:], craft.Between(host6, tayga6).WithTTL(63).UDP(7, 1216, body)) ||
			!craft.Same(up[14:], craft.Between(tayga4, server4).WithTTL(63).WithDF().UDP(1216, 7, body)) {
			t.Fatalf("got %s and %s", describe.Frame(down), describe.Frame(up))
		}
		return strings.Contains(capture.output(), "20\t9018") && strings.Contains(capture.output(), "10\t8998")
	})
	r.shutDown(t)
}

func TestAFullTransmitQueueLosesNoBuffer(t *testing.T) {
	n := testLab(t).network()
	r := n.newRelay(0, relayConfig{
		internet: `mac = "02:00:00:00:00:01"`, access: `gateway_mac = "02:00:00:00:00:02"`, domains: taygaDomain,
	})
	r.launch()
	r.sh("ip link set access down") // so it takes nothing
	internet := r.cable("inet")
	for i := range 200 {
		packet := craft.Between(server4, tayga4).UDP(7, 1216, nil)
		if i%2 == 0 {
			packet = craft.Between(server4, tayga4).Ping(1216, nil)
		}
		internet.send(craft.Link{Dst: [6]byte{2, 5: 1}}.Frame(packet))
	}
	r.await("the drops", func() bool { return r.status().Dropped["tx_full"] == 200 })
	if s := r.shutDown(t); s.Forwarded != 0 {
		t.Errorf("%d count as forwarded", s.Forwarded)
	}
}
