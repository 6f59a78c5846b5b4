//go:build linux

// Package vm tests the Debian package in a guest, on the NICs that QEMU emulates and DPDK has drivers for.
// Each NIC of the relay's is cabled to another of the same guest, which belongs to the router:
//
//	server ── router ══ relay
//	            └────── ce
package vm

import (
	"bufio"
	"encoding/base64"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
)

// The cables. Cable n runs from the relay's NIC in PCI slot 0x10+n to the router's interface pn.
const (
	e1000eA = iota
	e1000eB
	vmxnet3A
	vmxnet3B
	virtioQueues
	kernelNIC
	igbWithFunctions
	cables
)

// An igb NIC needs a bus of its own for its virtual functions, so its slot has a PCI Express port with the NIC behind
// it. One more cable joins the first two, for the tester and the relay.
const testerNIC, testedNIC, physicalFunction = "0000:01:00.0", "0000:02:00.0", "0000:03:00.0"

func pci(cable int) string { return fmt.Sprintf("0000:00:%x.0", 0x10+cable) }

// A guest is a running QEMU. The test in hand takes its failures.
type guest struct {
	*testing.T
	agent, monitor *line
}

// A line is a socket of QEMU's, on which each request gets one line back.
type line struct {
	net.Conn
	*bufio.Reader
}

func nics() (args []string) {
	models := [cables]string{
		"e1000e",
		"e1000e",
		"vmxnet3",
		"vmxnet3",
		"virtio-net-pci,disable-legacy=on,iommu_platform=on,mq=on,vectors=6",
		"virtio-net-pci",
		"igb",
	}
	for n, model := range models {
		for end, model := range []string{model, "virtio-net-pci,speed=1000,duplex=full"} {
			backend := fmt.Sprint("hubport,hubid=", n)
			if n == virtioQueues { // a hub has but one queue
				backend = fmt.Sprintf("tap,ifname=tap%d,queues=%d,vnet_hdr=off,script=no,downscript=no", end, 2-end)
			}
			args = append(args, nic(model, backend, n, end, 0x10+8*end+n)...)
		}
	}
	for end := range 2 {
		args = append(args, nic("igb", fmt.Sprint("hubport,hubid=", cables), cables, end, 0xe+end)...)
	}
	return args
}

func nic(model, backend string, cable, end, slot int) (args []string) {
	place := fmt.Sprintf("addr=%x", slot)
	if model == "igb" {
		args = []string{"-device", fmt.Sprintf("pcie-root-port,id=express%d,slot=%[1]d,%s", slot, place)}
		place = fmt.Sprint("bus=express", slot)
	}
	const device = "%s,netdev=end%d-%d,id=nic%[2]d-%[3]d,%[4]s,mac=02:00:00:00:0%[2]d:0%[3]d,romfile="
	return append(args, "-netdev", fmt.Sprintf("%s,id=end%d-%d", backend, cable, end),
		"-device", fmt.Sprintf(device, model, cable, end, place))
}

// wiring runs in QEMU's own network namespace, and joins its two TAP devices.
const wiring = `echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6
ip link add name cable type bridge mcast_snooping 0; ip tuntap add tap0 mode tap multi_queue;
ip tuntap add tap1 mode tap
for tap in tap0 tap1; do ip link set $tap master cable up; done; ip link set cable up
exec ../../build/vm/qemu "$@"`

const kernelOptions = "root=/dev/vda rw console=ttyS0 intel_iommu=on iommu=pt mitigations=off quiet"

// iommu has the extended interrupt mode, without which Linux leaves x2APIC off and acknowledges each interrupt by a
// write to memory. QEMU can lose such a write while another core maps a PCI device, and the guest then hangs.
const iommu = "intel-iommu,intremap=on,eim=on,caching-mode=on"

// boot starts a guest, and waits for its agent.
func boot(t *testing.T) *guest {
	dir := t.TempDir()
	consoleLog := filepath.Join(dir, "console")
	image := "../../build/vm/"
	if out, err := exec.Command("sh", "-ec",
		`cd ../..; tar -cf "$0/files" build/softwired_*.deb deploy/examples deploy/bird`, dir).
		CombinedOutput(); err != nil {
		t.Fatalf("%s; use make test-vm", out)
	}
	qemu := exec.Command("sh", append([]string{
		"-ec", wiring, "qemu", "-machine", "q35", "-accel", "tcg,thread=multi", "-cpu", "max",
		"-smp", "3", "-m", "3G", "-nodefaults", "-display", "none",
		"-device", iommu, "-kernel", image + "kernel", "-initrd", image + "initrd",
		"-append", kernelOptions, "-serial", "file:" + consoleLog,
		"-drive", "if=virtio,format=raw,snapshot=on,file=" + image + "disk", "-drive",
		"if=virtio,format=raw,file=" + dir + "/files",
		"-device", "virtio-serial", "-device", "virtserialport,chardev=agent,name=agent",
		"-chardev", "socket,id=agent,server=on,wait=off,path=" + dir + "/agent", "-qmp",
		"unix:" + dir + "/monitor,server=on,wait=off",
	}, nics()...)...)
	qemu.Stderr = os.Stderr
	qemu.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNET, Pdeathsig: syscall.SIGKILL}
	if err := qemu.Start(); err != nil {
		t.Fatalf("%v; use make test-vm, which calls sudo", err)
	}
	t.Cleanup(func() {
		_ = qemu.Process.Kill()
		_ = qemu.Wait()
		console, _ := os.ReadFile(consoleLog)
		if t.Failed() {
			t.Logf("the console ended:\n%s", console[max(len(console)-2000, 0):])
		}
	})
	g := &guest{T: t}
	g.agent, g.monitor = g.dial(dir+"/agent"), g.dial(dir+"/monitor")
	g.hear(g.monitor) // its greeting
	g.ask(g.monitor, `{"execute": "qmp_capabilities"}`)
	g.hear(g.agent) // it says that it is ready
	return g
}

func (g *guest) dial(path string) *line {
	var conn net.Conn
	g.await("QEMU's socket", func() bool {
		var err error
		conn, err = net.Dial("unix", path)
		return err == nil
	})
	return &line{conn, bufio.NewReader(conn)}
}

func (g *guest) hear(l *line) string {
	_ = l.SetDeadline(time.Now().Add(6 * time.Minute))
	for {
		answer, err := l.ReadString('\n')
		if err != nil {
			g.Fatalf("the guest does not answer: %v", err)
		}
		if !strings.Contains(answer, `"event":`) {
			return strings.TrimRight(answer, "\r\n")
		}
	}
}

func (g *guest) ask(l *line, request string) string {
	_ = l.SetDeadline(time.Time{})
	fmt.Fprintln(l, request)
	return g.hear(l)
}

// try runs a script in the guest, and reports whether it succeeded.
func (g *guest) try(format string, args ...any) (string, bool) {
	status, text, _ := strings.Cut(g.ask(g.agent, base64.StdEncoding.EncodeToString(fmt.Appendf(nil, format, args...))),
		" ")
	out, _ := base64.StdEncoding.DecodeString(text)
	return string(out), status == "0"
}

func (g *guest) sh(format string, args ...any) string {
	g.Helper()
	out, ok := g.try(format, args...)
	if !ok {
		g.Fatalf("%s:\n%s", fmt.Sprintf(format, args...), out)
	}
	return out
}

// in is sh in one of the guest's network namespaces.
func (g *guest) in(namespace, format string, args ...any) string {
	g.Helper()
	return g.sh("ip netns exec %s sh -e <<'SCRIPT'\n%s\nSCRIPT", namespace, fmt.Sprintf(format, args...))
}

func (g *guest) number(script string) int {
	n, _ := strconv.Atoi(strings.TrimSpace(g.sh("%s", script)))
	return n
}

func (g *guest) await(what string, done func() bool) {
	g.Helper()
	for deadline := time.Now().Add(80 * time.Second); !done(); time.Sleep(300 * time.Millisecond) {
		if time.Now().After(deadline) {
			g.Fatalf("gave up waiting for %s", what)
		}
	}
}

// plug puts a cable in at both ends, or pulls it.
func (g *guest) plug(cable int, in bool) {
	for end := range 2 {
		request := fmt.Sprintf(`{"execute": "set_link", "arguments": {"name": "nic%d-%d", "up": %t}}`, cable, end, in)
		if answer := g.ask(g.monitor, request); !strings.Contains(answer, "return") {
			g.Fatal(answer)
		}
	}
}
