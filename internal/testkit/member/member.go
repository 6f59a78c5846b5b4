// Package member runs a real etcd of one member for a test, on loopback.
package member

import (
	"net"
	"os/exec"
	"testing"

	"softwired/internal/store/etcd"
)

// FreeURL returns an endpoint at which nothing listens.
func FreeURL(t testing.TB) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	return "http://" + l.Addr().String()
}

// Start returns the endpoint of a member that runs until the test ends. It may not answer yet.
func Start(t testing.TB, flags ...string) string {
	client, peer := FreeURL(t), FreeURL(t)
	flags = append(flags, "--data-dir", t.TempDir(), "--listen-client-urls", client, "--advertise-client-urls", client,
		"--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer, "--initial-cluster", "default="+peer)
	cmd := exec.Command("etcd", flags...)
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
	return client
}

// Connect returns a connection to a member, for keys of the test's own.
func Connect(t testing.TB, endpoint string) *etcd.Conn {
	c, err := etcd.Open(etcd.Options{Etcd: []string{endpoint}, Prefix: "/" + t.Name() + "/"})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(c.Close)
	return c
}
