//go:build linux

package main

import (
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
)

// etcd starts a server that wants TLS with client certificates.
func (n *node) etcd() *process {
	return n.start("etcd", "--data-dir", "etcd", "--listen-client-urls", "https://0.0.0.0:2379", "--advertise-client-urls", "https://10.253.0.2:2379",
		"--cert-file", "cert.pem", "--key-file", "key.pem", "--client-cert-auth", "--trusted-ca-file", "cert.pem", "--logger", "zap")
}

func (r *relay) awaitCluster(connected bool) {
	r.await(fmt.Sprint("etcd to be connected: ", connected), func() bool { return r.status().Cluster.Connected == connected })
}

func (r *relay) awaitBindings(n int) {
	r.await(fmt.Sprint(n, " bindings at ", r.name), func() bool { return len(r.list()) == n })
}

func TestRelaysShareBindings(t *testing.T) {
	n := testLab(t).network()
	n.server.serve()
	host := n.node("etcd")
	host.sh("openssl req -x509 -newkey ed25519 -nodes -keyout key.pem -out cert.pem -subj /CN=lab -addext subjectAltName=IP:10.253.0.2,IP:10.253.1.2,IP:127.0.0.1")
	etcd := host.etcd()
	var relays [2]*relay
	for i := range relays {
		cluster := fmt.Sprintf("[cluster]\netcd = [\"https://10.253.%d.2:2379\"]\nca_file = \"cert.pem\"\ncert_file = \"cert.pem\"\nkey_file = \"key.pem\"", i)
		relays[i] = n.newRelay(i, relayConfig{management: cluster, domains: lwDomain})
		join(relays[i].node, fmt.Sprintf("10.253.%d.1/24", i), host, fmt.Sprintf("10.253.%d.2/24", i))
	}
	a, b, subscriber := relays[0], relays[1], n.b4("2001:db8:7::1")
	a.launch()
	b.boot(lwRoutes...)
	a.awaitCluster(true)
	b.awaitCluster(true)

	a.check(a.bind("192.0.2.7", subscriber.address))
	b.await("the other relay to forward", func() bool { return subscriber.isOnline("192.0.2.7", 80) })

	var won atomic.Int32
	for i := 0; i < 30 && !t.Failed(); i++ {
		var racers sync.WaitGroup
		for _, r := range relays {
			racers.Go(func() {
				if err := r.bind(fmt.Sprint("100.64.0.", i), fmt.Sprint("2001:db8::", 1+r.number)); err == nil {
					won.Add(1)
				} else if !strings.Contains(err.Error(), "held by") {
					t.Error(err)
				}
			})
		}
		racers.Wait()
	}
	if won.Load() != 30 {
		t.Errorf("30 addresses were handed out %d times", won.Load())
	}

	a.sh("(echo ipv4,ipv6; for i in $(seq 5); do seq -f \"100.65.$i.%%g,2001:db8::1\" 200; done) >many.csv")
	a.mustCLI("binding import --domain lw many.csv")
	b.awaitBindings(1031)

	// Without etcd a relay forwards from its copy, also after a restart, and refuses changes.
	_ = etcd.stop(syscall.SIGTERM)
	b.awaitCluster(false)
	b.shutDown(t)
	b.boot(lwRoutes...)
	b.refuses(t, "binding del --domain lw 192.0.2.7", "etcd is away")
	if !subscriber.isOnline("192.0.2.7", 80) {
		t.Error("the subscriber is offline")
	}

	// It catches up, although the changes that it missed are compacted away.
	b.shutDown(t)
	etcd = host.etcd()
	a.awaitCluster(true)
	a.mustCLI("binding del --domain lw 192.0.2.7")
	a.check(a.bind("192.0.2.8", subscriber.address))
	a.check(a.bind("192.0.2.9", subscriber.address))
	const control = "ETCDCTL_API=3 etcdctl --endpoints https://127.0.0.1:2379 --cacert cert.pem --cert cert.pem --key key.pem"
	host.sh("%s compact $(%[1]s get none -w fields | sed -n 's/.*Revision\" : //p')", control)
	b.boot(lwRoutes...)
	b.awaitBindings(1032)
	if a.mustCLI("binding list") != b.mustCLI("binding list") || subscriber.isOnline("192.0.2.7", 80) || !subscriber.isOnline("192.0.2.8", 80) {
		t.Error("the relays differ")
	}

	// An etcd that has lost its data must not take the relays' copies with it.
	_ = etcd.stop(syscall.SIGTERM)
	host.sh("rm -r etcd")
	host.etcd()
	b.await("a warning", func() bool { return strings.Contains(b.status().Cluster.Problem, "would lose bindings") })
	b.awaitBindings(1032)
}
