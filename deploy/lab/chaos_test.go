//go:build linux

package main

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"softwired/internal/api"
)

var (
	chaosSeed   = flag.Uint64("chaos.seed", 1, "picks the faults and changes of the random tests")
	chaosRounds = flag.Int("chaos.rounds", 1, "how many rounds the random tests have")
)

// A ledger has what the relays acknowledged. Each binding has an IPv6 address of its own.
type ledger struct {
	sync.Mutex
	held           map[string]api.Binding // added, and nobody has asked to remove it
	removed        map[string]bool
	tries, changes atomic.Int64
}

func overlap(a, b api.Binding) bool {
	shorter := min(a.PSIDLength, b.PSIDLength)
	return a.IPv4 == b.IPv4 && a.PSID>>(a.PSIDLength-shorter) == b.PSID>>(b.PSIDLength-shorter)
}

// contend asks any relay for ports that other clients want too, and gives some of them back.
func (l *ledger) contend(t *testing.T, relays []*relay, random *rand.Rand, name int) {
	call := func(method string, query url.Values, body string) bool {
		err := relays[random.IntN(len(relays))].client.Call(context.Background(), method, "/v1/bindings", query,
			strings.NewReader(body), new(api.Binding))
		return err == nil
	}
	address := l.tries.Add(1)/8 + random.Int64N(4)
	length := random.IntN(3)
	row := api.Binding{
		Domain: "lw",
		IPv4:   fmt.Sprintf("100.64.%d.%d", address>>8, address&255),
		IPv6:   fmt.Sprintf("2001:db8:%x::%x", 1+name>>15, 1+name&0x7fff),
		PSID:   random.IntN(1 << length), PSIDLength: length,
	}
	if body, _ := json.Marshal(row); !call("POST", nil, string(body)) {
		return
	}
	l.changes.Add(1)
	l.Lock()
	for _, other := range l.held {
		if overlap(row, other) {
			t.Errorf("two holders: %+v and %+v", row, other)
		}
	}
	l.held[row.IPv6] = row
	l.Unlock()
	time.Sleep(30 * time.Millisecond)
	if random.IntN(4) == 0 {
		return
	}
	l.Lock()
	delete(l.held, row.IPv6)
	l.Unlock()
	if call("DELETE", url.Values{
		"domain": {"lw"}, "ipv4": {row.IPv4}, "psid": {fmt.Sprint(row.PSID)}, "psid_length": {fmt.Sprint(length)},
	}, "") {
		l.changes.Add(1)
		l.Lock()
		defer l.Unlock()
		l.removed[row.IPv6] = true
	}
}

// newest returns the relay whose copy of the bindings has the highest revision.
func (c *cluster) newest() *relay {
	return slices.MaxFunc(c.relays, func(a, b *relay) int {
		return int(a.status().Cluster.Revision - b.status().Cluster.Revision)
	})
}

func TestChaos(t *testing.T) {
	c := testLab(t).network().cluster(3, "")
	config := &changer{cluster: c, mss: 1000}
	config.apply(c.relays[0])
	c.awaitFingerprint()
	random := rand.New(rand.NewPCG(*chaosSeed, 0))
	l := &ledger{held: map[string]api.Binding{}, removed: map[string]bool{}}
	ctx, stop := context.WithCancel(t.Context())
	var clients sync.WaitGroup
	defer clients.Wait()
	defer stop()
	const contenders = 6
	for client := range contenders {
		clients.Go(func() {
			own := rand.New(rand.NewPCG(*chaosSeed, uint64(1+client)))
			for name := client; ctx.Err() == nil; name += contenders {
				l.contend(t, c.relays, own, name)
				time.Sleep(10 * time.Millisecond)
			}
		})
	}
	goOn := func() {
		from := l.changes.Load() + random.Int64N(30)
		if random.IntN(2) == 0 { // also in the middle of another fault, in which it may fail
			_, _ = c.members[random.IntN(len(c.members))].try(
				"ETCDCTL_API=3 etcdctl --dial-timeout 200ms --command-timeout 200ms compact %d",
				c.newest().status().Cluster.Revision)
		}
		c.await("changes to be made", func() bool { return l.changes.Load() > from+30 })
	}
	restart := func(r *relay) {
		_ = r.stop(syscall.SIGKILL)
		r.launch()
	}
	faults := map[string]func(r *relay, m *member){
		"a relay is killed": func(r *relay, _ *member) { restart(r) },
		"a member is killed": func(_ *relay, m *member) {
			_ = m.stop(syscall.SIGKILL)
			goOn()
			c.run(m)
		},
		"etcd is compacted while a relay is cut off": func(r *relay, _ *member) {
			defer r.drop(2379)()
			goOn()
			c.control("compact %d",
				c.newest().status().Cluster.Revision)
		},
		"a member loses its peers": func(_ *relay, m *member) {
			defer m.drop(2380)()
			goOn()
		},
		"a relay loses etcd": func(r *relay, _ *member) {
			defer r.drop(2379)()
			r.awaitCluster(false)
			goOn()
		},
		"etcd is restored": func(r *relay, _ *member) {
			c.awaitConnected()
			c.snapshot()
			goOn()
			config.apply(r)
			c.restore()
			restart(r)
			c.awaitHalt()
			best := c.newest()
			c.await("the reseed", func() bool {
				_, err := best.cli("binding reseed")
				return err == nil
			})
		},
	}
	maps.Copy(faults, config.faults(t))
	plan := slices.Repeat(slices.Sorted(maps.Keys(faults)), *chaosRounds)
	random.Shuffle(len(plan), func(i, j int) { plan[i], plan[j] = plan[j], plan[i] })
	for _, name := range plan {
		goOn()
		t.Logf("after %d changes, %s", l.changes.Load(), name)
		faults[name](c.relays[random.IntN(len(c.relays))], c.members[random.IntN(len(c.members))])
	}
	goOn()
	stop()
	clients.Wait()

	c.awaitConnected()
	c.awaitAgreement()
	config.expect(t, config.acknowledged)
	for _, row := range c.relays[0].list() {
		delete(l.held, row.IPv6)
		if l.removed[row.IPv6] {
			t.Errorf("it came back: %+v", row)
		}
	}
	for _, row := range l.held {
		t.Errorf("it was lost: %+v", row)
	}
	for _, p := range c.started {
		if strings.Contains(p.output(), "is not in use here") {
			t.Errorf("etcd had two holders:\n%s", p.output())
		}
	}
}
