//go:build linux

package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

// etcd starts a server that wants TLS with client certificates.
func (n *node) etcd() *process {
	return n.start("etcd", "--data-dir", "etcd", "--listen-client-urls", "https://0.0.0.0:2379",
		"--advertise-client-urls", "https://10.253.0.2:2379",
		"--cert-file", "cert.pem", "--key-file", "key.pem", "--client-cert-auth", "--trusted-ca-file", "cert.pem",
		"--logger", "zap")
}

func (r *relay) awaitBindings(n int) {
	r.await(fmt.Sprint(n, " bindings at ", r.name), func() bool { return len(r.list()) == n })
}

func TestRelaysShareBindings(t *testing.T) {
	t.Parallel()
	n := testLab(t).network()
	n.server.serve()
	host := n.node("etcd")
	host.sh("openssl req -x509 -newkey ed25519 -nodes -keyout key.pem -out cert.pem -subj /CN=lab -addext " +
		"subjectAltName=IP:10.253.0.2,IP:10.253.1.2,IP:127.0.0.1")
	etcd := host.etcd()
	var relays [2]*relay
	for i := range relays {
		cluster := fmt.Sprintf("[cluster]\netcd = [\"https://10.253.%d.2:2379\"]\nca_file = \"cert.pem\"\n"+
			"cert_file = \"cert.pem\"\nkey_file = \"key.pem\"", i)
		relays[i] = n.newRelay(i, relayConfig{management: cluster, domains: lwDomain})
		join(relays[i].node, fmt.Sprintf("10.253.%d.1/24", i), host, fmt.Sprintf("10.253.%d.2/24", i))
	}
	a := relays[0]
	b := relays[1]
	subscriber := n.b4("2001:db8:7::1")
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
	a.awaitCluster(false)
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
	const control = "ETCDCTL_API=3 etcdctl --endpoints https://127.0.0.1:2379 --cacert cert.pem --cert cert.pem " +
		"--key key.pem"
	host.sh("%s compact $(%[1]s get none -w fields | sed -n 's/.*Revision\" : //p')", control)
	b.boot(lwRoutes...)
	b.awaitBindings(1032)
	if a.mustCLI("binding list") != b.mustCLI("binding list") || subscriber.isOnline("192.0.2.7", 80) ||
		!subscriber.isOnline("192.0.2.8", 80) {
		t.Error("the relays differ")
	}

	// An etcd that has lost its data must not take the relays' copies with it.
	_ = etcd.stop(syscall.SIGTERM)
	host.sh("rm -r etcd")
	host.etcd()
	b.await("a warning", func() bool { return strings.Contains(b.status().Cluster.Problem, "would lose bindings") })
	b.awaitBindings(1032)
}

func TestOneBadMemberIsPassedOver(t *testing.T) {
	t.Parallel()
	c := testLab(t).network().cluster(1, lwDomain)
	r := c.relays[0]
	for i, m := range c.members { // so the leader has its turn, and the one in use
		mend := m.drop(2380)
		failed := 0
		for host := range 31 {
			if err := r.bind(fmt.Sprintf("100.64.%d.%d", i, host), "2001:db8::1"); err != nil {
				failed++
				t.Log(err)
			}
		}
		mend()
		if failed > 2 {
			t.Errorf("with %s cut off, %d of 31 changes failed", m.name, failed)
		}
		c.await(m.name+" to be back", func() bool {
			_, err := m.try("ETCDCTL_API=3 etcdctl get none")
			return err == nil
		})
	}
}

func TestARestoreOfEtcdLosesNothing(t *testing.T) {
	t.Parallel()
	c := testLab(t).network().cluster(3, lwDomain)
	a := c.relays[0]
	b := c.relays[1]
	behind := c.relays[2]
	for i := range 25 {
		if i == 5 {
			behind.awaitBindings(5)
			behind.shutDown(t)
			c.snapshot()
		}
		a.check(a.bind(fmt.Sprint("192.0.2.", i), "2001:db8::1"))
	}
	a.refuses(t, "binding reseed", "nothing to mend")
	b.awaitBindings(25)
	b.shutDown(t)
	a.signal(syscall.SIGSTOP)
	c.restore()
	for i := range 40 { // others use this etcd too, so its revision passes the relays'
		c.control("put other %d", i)
	}
	a.signal(syscall.SIGCONT)
	b.launch()
	a.await("it to notice", func() bool { return strings.Contains(a.status().Cluster.Problem, "gone back") })
	behind.launch() // by its own copy, nothing is wrong
	c.awaitHalt()
	for _, r := range c.relays {
		r.refuses(t, "binding add --domain lw 192.0.2.20 2001:db8::2", "gone back to an earlier state",
			"binding reseed")
	}
	if len(a.list()) != 25 || len(b.list()) != 25 || b.status().Cluster.Revision <= behind.status().Cluster.Revision {
		t.Fatal("a copy was lost, or the best cannot be told")
	}

	behind.refuses(t, "binding reseed", "has changes that etcd lost and this one lacks")
	contains(t, b.mustCLI("binding reseed"), "25 bindings")
	c.awaitConnected()
	behind.refuses(t, "binding add --domain lw 192.0.2.20 2001:db8::2", "held by 2001:db8::1")
	behind.check(behind.bind("192.0.2.99", "2001:db8::2"))
	if list := c.awaitAgreement(); strings.Count(list, "\n") != 1+26 {
		t.Error(list)
	}
}

func TestANewRelayWaitsForItsCopy(t *testing.T) {
	t.Parallel()
	c := testLab(t).network().cluster(0, "")
	r := c.addRelay(lwDomain)
	r.internet = `host_interface = "h0"`
	r.access = `host_interface = "h1"`
	r.configure()
	mend := r.drop(2379)
	r.launch()
	r.plug()
	r.await("the gateways", func() bool { return len(r.status().Problems) == 1 })
	announced := func() bool {
		out, _ := r.try("ip route show table 464")
		return strings.Contains(out, "192.0.2.0/24")
	}
	s := r.status()
	if s.Healthy || !strings.Contains(s.Problems[0], "never had the cluster's bindings") || announced() {
		t.Errorf("%+v", s.Problems)
	}
	mend()
	r.await("the pool to be announced", announced)
	r.sh("ip link set h0 down; ip link set h0 up")
	r.await("the route to come back", announced)
}

func TestAnImportCostsWhatItHolds(t *testing.T) {
	c := testLab(t).network().cluster(2, lwDomain)
	a, b := c.relays[0], c.relays[1]
	stored := func() (n int) {
		_, count, _ := strings.Cut(c.control("get --prefix /softwired/b/ --limit 1 -w fields"), `"Count" :`)
		_, _ = fmt.Sscan(count, &n)
		return n
	}
	a.sh("(echo ipv4,ipv6; seq -f 100.65.0.%%g,2001:db8::1 121) >some.csv")
	a.mustCLI("binding import --domain lw some.csv")
	b.awaitBindings(121)
	if strings.Count(b.output(), "read all of etcd's bindings") != 1 {
		t.Error("an import made a relay read everything again")
	}

	a.sh("(echo ipv4,ipv6; for i in $(seq 0 1199); do seq -f \"100.$((66+i/256)).$((i%%256)).%%g,2001:db8::1\" 250; " +
		"done) >many.csv")
	a.start(a.binary, "binding", "import", "--domain", "lw", "many.csv", "--socket", a.socket())
	c.await("the import to begin", func() bool { return stored() > 121 })
	_ = a.stop(syscall.SIGKILL)
	c.await("its keys to be swept", func() bool { return stored() == 121 })
	b.check(b.bind("100.66.0.1", "2001:db8::2"))
	b.awaitBindings(122)
}

func TestAFullDiskDoesNotDenyWhatEtcdTook(t *testing.T) {
	t.Parallel()
	c := testLab(t).network().cluster(1, lwDomain)
	small := c.addRelay(lwDomain)
	small.useSmallDisk()
	small.launch()
	small.awaitCluster(true)
	small.sh("(echo ipv4,ipv6; for i in $(seq 100); do seq -f \"100.64.$i.%%g,2001:db8::1\" 200; done) >many.csv")
	out, err := small.cli("binding import --domain lw many.csv")
	contains(t, out, "etcd took the change", "the disk is full")
	if err == nil || strings.Contains(out, "nothing") {
		t.Error(out)
	}
	c.relays[0].awaitBindings(20000)
	small.refuses(t, "binding add --domain lw 192.0.2.1 2001:db8::1", "nothing was changed", "the disk is full")
	if s := small.status(); !strings.Contains(fmt.Sprint(s.Problems), "its bindings are out of date") {
		t.Errorf("it has only the problems %q", s.Problems)
	}
}

// The keys were written by the first release: a binding, and an import of 121 of which one was removed.
func TestKeysOfVersion1AreRead(t *testing.T) {
	t.Parallel()
	c := testLab(t).network().cluster(0, "")
	var saved struct{ Kvs []struct{ Key, Value []byte } }
	c.check(json.Unmarshal([]byte(c.router.sh("zcat %s/deploy/lab/testdata/etcd-version1.json.gz", repo)), &saved))
	c.control("get none")
	for _, kv := range saved.Kvs {
		body, _ := json.Marshal(map[string][]byte{"key": kv.Key, "value": kv.Value})
		if code, text := c.members[0].fetch("POST", "http://127.0.0.1:2379/v3/kv/put",
			bytes.NewReader(body)); code != 200 {
			t.Fatal(text)
		}
	}
	r := c.addRelay(lwDomain)
	r.launch()
	r.awaitCluster(true)
	r.awaitBindings(121)
	contains(t, r.mustCLI("binding list"), "192.0.2.1 5 6 2001:db8::1 api", "100.65.0.121 0 0 2001:db8::2 import")
	r.check(r.bind("100.65.0.7", "2001:db8::3"))
}

// BenchmarkCluster has eight clients at each of three relays change bindings for five seconds.
func BenchmarkCluster(b *testing.B) {
	l := newLab(binary, b.Fatalf)
	defer l.close()
	c := l.network().cluster(3, lwDomain)
	var clients sync.WaitGroup
	var made, failed atomic.Int64
	const seconds = 5
	end := time.Now().Add(seconds * time.Second)
	for client := range 24 {
		clients.Go(func() {
			for i := 0; time.Now().Before(end); i++ {
				if c.relays[client%3].bind(fmt.Sprintf("100.%d.%d.%d", 64+client, i>>8, i&255), "2001:db8::1") == nil {
					made.Add(1)
				} else {
					failed.Add(1)
				}
			}
		})
	}
	clients.Wait()
	b.ReportMetric(float64(made.Load())/seconds, "changes/s")
	b.ReportMetric(float64(failed.Load()), "refused")
}
