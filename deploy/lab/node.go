//go:build linux

package main

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"time"
)

// A node is a network namespace, held by a thread that does its work.
type node struct {
	*lab
	name   string
	thread int
	work   chan func()
}

// The main thread never ends, so it must not be one that enters a namespace.
func init() { runtime.LockOSThread() }

func (l *lab) node(name string) *node {
	n := &node{lab: l, name: name, work: make(chan func())}
	entered := make(chan error)
	ctx, cancel := context.WithCancel(context.Background())
	l.onClose(cancel)
	go func() {
		runtime.LockOSThread() // for good: the namespace ends with the thread
		n.thread = syscall.Gettid()
		entered <- syscall.Unshare(syscall.CLONE_NEWNET)
		for {
			select {
			case f := <-n.work:
				f()
			case <-ctx.Done():
				return
			}
		}
	}()
	if err := <-entered; err != nil {
		l.fatalf("cannot make a network namespace: %v; in a container, run it privileged", err)
	}
	n.sysctl("ipv6/conf/default/accept_dad=0", "ipv4/conf/all/rp_filter=0", "ipv4/conf/default/rp_filter=0",
		"ipv4/icmp_ratelimit=0", "ipv6/icmp/ratelimit=0")
	n.sh("ip link set lo up")
	return n
}

func (l *lab) router(name string) *node {
	n := l.node(name)
	n.sysctl("ipv4/ip_forward=1", "ipv6/conf/all/forwarding=1")
	return n
}

// inside calls f on the node's thread. The sockets and processes that f makes belong to the node.
func inside[T any](n *node, f func() (T, error)) (value T, err error) {
	done := make(chan struct{})
	n.work <- func() {
		defer close(done)
		value, err = f()
	}
	<-done
	return value, err
}

// must is inside for what should not fail.
func must[T any](n *node, f func() (T, error)) T {
	value, err := inside(n, f)
	if err != nil {
		n.fatalf("%s: %v", n.name, err)
	}
	return value
}

func (n *node) sysctl(settings ...string) {
	for _, setting := range settings {
		key, value, _ := strings.Cut(setting, "=")
		must(n, func() (any, error) { return nil, os.WriteFile("/proc/sys/net/"+key, []byte(value), 0) })
	}
}

// join makes a cable between two nodes. Each end is named after the node at the other.
func join(a *node, addressesA string, b *node, addressesB string) {
	a.sh("ip link add name %s type veth peer name %s netns %d", b.name, a.name, b.thread)
	a.raise(b.name, addressesA)
	b.raise(a.name, addressesB)
}

// raise brings an interface up with these addresses.
func (n *node) raise(name, addresses string) {
	n.sh("ip link set dev %[1]s up; for a in %[2]s; do ip address add $a dev %[1]s; done", name, addresses)
}

// sh runs a script that should succeed, and returns its output.
func (n *node) sh(format string, args ...any) string {
	out, err := n.try(format, args...)
	if err != nil {
		n.fatalf("%s: %s: %v\n%s", n.name, fmt.Sprintf(format, args...), err, out)
	}
	return out
}

func (n *node) try(format string, args ...any) (string, error) {
	p := n.start("sh", "-ec", fmt.Sprintf(format, args...))
	err := p.wait()
	return p.output(), err
}

// A process is a program that runs in a node.
type process struct {
	cmd  *exec.Cmd
	done chan struct{}
	err  error

	writing sync.Mutex
	text    bytes.Buffer
}

func (n *node) start(name string, args ...string) *process {
	p := &process{cmd: exec.Command(name, args...), done: make(chan struct{})}
	p.cmd.Stdout = p
	p.cmd.Stderr = p
	p.cmd.Dir = n.dir
	p.cmd.WaitDelay = time.Second
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
	must(n, func() (any, error) { return nil, p.cmd.Start() })
	go func() {
		p.err = p.cmd.Wait()
		close(p.done)
	}()
	n.started = append(n.started, p)
	n.onClose(func() { _ = p.stop(syscall.SIGKILL) })
	return p
}

func (p *process) Write(b []byte) (int, error) {
	p.writing.Lock()
	defer p.writing.Unlock()
	return p.text.Write(b)
}

func (p *process) output() string {
	p.writing.Lock()
	defer p.writing.Unlock()
	return p.text.String()
}

func (p *process) running() bool {
	select {
	case <-p.done:
		return false
	default:
		return true
	}
}

// signal signals the process and its children.
func (p *process) signal(s syscall.Signal) {
	if p.running() {
		_ = syscall.Kill(-p.cmd.Process.Pid, s)
	}
}

func (p *process) wait() error {
	select {
	case <-p.done:
	case <-time.After(2 * time.Minute):
		p.signal(syscall.SIGKILL)
		<-p.done
	}
	return p.err
}

func (p *process) stop(s syscall.Signal) error {
	p.signal(s)
	return p.wait()
}
