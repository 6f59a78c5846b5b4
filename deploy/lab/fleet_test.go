//go:build linux

package main

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"softwired/internal/api"
)

func (r *relay) fleet() (f api.Fleet) {
	_ = r.client.Call(context.Background(), "GET", "/v1/fleet", nil, nil, &f) // it is empty while etcd is away
	return f
}

// awaitFingerprint waits until no rollout is under way and the relays have one fingerprint, and returns that.
func (c *cluster) awaitFingerprint() (fingerprint string) {
	c.await("one fingerprint", func() bool {
		f := c.relays[0].fleet()
		fingerprint = c.relays[0].status().Fingerprint
		return f.Revision > 0 && f.Rollout == nil && !slices.ContainsFunc(c.relays, func(r *relay) bool {
			s := r.status()
			return s.Fingerprint != fingerprint || s.Cluster.ConfigRevision != f.Revision
		})
	})
	return fingerprint
}

func (r *relay) awaitPhase(phase api.Phase) (rollout *api.Rollout) {
	r.await(string(phase), func() bool {
		rollout = r.fleet().Rollout
		return rollout != nil && rollout.Phase == phase
	})
	return rollout
}

func TestTheFleetsDemo(t *testing.T) {
	t.Parallel()
	(&demo{lab: testLab(t)}).withFleet(repo)
}

// TestTheFleetsManual writes each file of the fleet's manual and runs each command, and expects what that shows.
func TestTheFleetsManual(t *testing.T) {
	t.Parallel()
	n := testLab(t).network()
	n.server.serve()
	c := n.cluster(0, "")
	r := c.addRelay("")
	r.management = ""
	r.configure()
	manual := r.sh("cd %s/docs; sed '/^## Blocks/q' fleet.md; sed -n '/^## In a fleet/,/^## A table/p' changing.md; "+
		"sed -n '/^## Blocks/,$p' fleet.md", repo)
	r.follow(t, manual, map[string]func(){
		"systemctl restart softwired":      func() { restartInManual(t, c) },
		"softwired fleet apply fleet.toml": func() { addRelaysInManual(c) },
	}, func(command string) string { return command })
	expectAConfinedGateway(t, r)
}

func restartInManual(t *testing.T, c *cluster) {
	r := c.relays[0]
	if r.process != nil {
		r.shutDown(t)
	}
	r.boot(taygaRoutes...)
	r.await("it to register", func() bool {
		all := r.fleet().Relays
		return len(all) == len(c.relays) && !all[0].Silent
	})
}

func addRelaysInManual(c *cluster) {
	for range 2 {
		c.addRelay("").boot()
	}
	c.await("health", func() bool { return c.relays[0].status().Cluster.Relays.Serving == 3 })
	c.taygaHome().host.start("ping", "-q", "-c", "1000", "-i", "0.1", server4)
}

func expectAConfinedGateway(t *testing.T, r *relay) {
	find := func() string { return strings.TrimSpace(r.sh("cat /proc/%d/task/*/children", r.cmd.Process.Pid)) }
	first := find()
	contains(t, r.sh("cat /proc/%s/status", first),
		"Uid: 65534 65534 65534", "CapPrm: 0000000000000000", "NoNewPrivs: 1")
	if open := r.sh("ls -l /proc/%s/fd", first); regexp.MustCompile(`/dev/net/tun|memfd|huge|\.db`).MatchString(open) {
		t.Errorf("it has the relay's files:\n%s", open)
	}
	r.sh("kill -KILL %s", first)
	r.await("a warning", func() bool { return slices.Contains(r.status().Faults, api.FaultAPI) })
	r.sh("sed -i 's/\"ansible\"/\"noc\"/; /^readers/d' %s", r.configPath())
	r.mustCLI("reload")
	r.await("the reader to be an admin, at a new gateway", func() bool {
		_, err := r.try("%s drain --url 10.253.10.2:8443 --cert noc.pem --key noc.key --ca ca.pem", r.binary)
		return err == nil
	})
	contains(t, r.output(), `"client": "noc", "method": "POST", "route": "/v1/drain"`)
	second := find()
	r.shutDown(t)
	r.sh("! test -e /proc/%s", second)
}

func TestRelaysThatDifferSaySoAndShareBlocks(t *testing.T) {
	t.Parallel()
	c := testLab(t).network().cluster(2, taygaDomain)
	odd := c.addRelay(taygaDomain + "psid_offset = 4\n")
	odd.launch()
	odd.awaitWarning("psid_offset 6 -> 4")
	a, b := c.relays[0], c.relays[1]
	a.await("the difference", func() bool { return strings.Contains(a.mustCLI("fleet status"), "psid_offset 6 -> 4") })
	if slices.Contains(a.status().Faults, api.FaultConfigDiffers) || len(a.fleet().Relays) != 3 {
		t.Errorf("%v, %+v", a.status().Warnings, a.fleet())
	}

	awaitBlocks := func(r *relay, want int) {
		r.await(fmt.Sprint(want, " blocks at ", r.name), func() bool { return len(r.status().Blocks) == want })
	}
	for _, command := range []string{"block --reason spam", "block --undo"} {
		for _, r := range c.relays {
			r.mustCLI("%s %s", command, taygaPrefix)
		}
	}
	b.refuses(t, "block --undo "+taygaPrefix, "is not blocked")
	a.mustCLI("block --local 2001:db8:2::/56")
	mend := a.drop(2379)
	a.awaitCluster(false)
	contains(t, a.mustCLI("block --reason spam %s", taygaPrefix), "only at this relay")
	mend()
	awaitBlocks(b, 1)
	contains(t, b.mustCLI("block"), "on the whole cluster", "by root@", ": spam")

	odd.shutDown(t)
	b.mustCLI("block --undo %s", taygaPrefix)
	contains(t, b.mustCLI("fleet status"), "SILENT")
	odd.launch()
	awaitBlocks(odd, 0)
	awaitBlocks(a, 1)
}

func TestARelayStartsFromItsCopyAndOneRefusalStopsAll(t *testing.T) {
	t.Parallel()
	c := testLab(t).network().cluster(1, "")
	r := c.relays[0]
	small := c.addRelayWith(relayConfig{access: "mtu = 1400"})
	small.launch()
	r.await("both", func() bool { return len(r.fleet().Relays) == 2 })
	r.write("fleet.toml", "%s", taygaDomain)
	r.mustCLI("fleet apply fleet.toml")
	first := c.awaitFingerprint()
	r.write("large.toml", "%s", strings.Replace(taygaDomain, "mode =", "mtu = 1500\nmode =", 1))
	r.refuses(t, "fleet apply large.toml", "refused", "ams-2", "mtu 1500 is more than")

	r.mustCLI("drain --hold")
	for _, m := range c.members {
		_ = m.stop(syscall.SIGKILL)
	}
	_ = r.stop(syscall.SIGKILL)
	r.boot()
	r.await("health", func() bool { return r.status().Healthy })
	if s := r.status(); s.Fingerprint != first || !s.Draining {
		t.Errorf("it has %s and not %s, or its drain has ended", s.Fingerprint, first)
	}
	r.refuses(t, "fleet apply fleet.toml", "etcd is away")
}

// changer applies configs that each differ from all before.
type changer struct {
	*cluster
	mss          int
	acknowledged int // the tcp_mss of the last that was applied
}

func (c *changer) file() string {
	c.mss++
	return c.write(fmt.Sprint(c.mss, ".toml"), "%stcp_mss = %d\n", lwDomain, c.mss)
}

func (c *changer) apply(r *relay) {
	c.await("a change of config", func() bool {
		_, err := r.cli("fleet apply --watch 0s %s", c.file())
		return err == nil
	})
	c.acknowledged = c.mss
}

// begin starts a rollout, and returns its command and the relay that is being watched.
func (c *changer) begin(r *relay) (command *process, canary *relay) {
	c.awaitFingerprint()
	c.await("all to be there", func() bool { return r.status().Cluster.Relays.Silent == 0 })
	command = r.start(r.binary, "fleet", "apply", "--watch", "2s", c.file(), "--socket", r.socket())
	name := r.awaitPhase(api.Watching).Canary
	return command, c.relays[name[len(name)-1]-'1']
}

// expect waits for the relays to agree, on one of some configs.
func (c *changer) expect(t *testing.T, mss ...int) {
	t.Helper()
	c.awaitFingerprint()
	shown := c.relays[0].mustCLI("fleet show")
	at := slices.IndexFunc(mss, func(n int) bool { return strings.Contains(shown, fmt.Sprint("tcp_mss = ", n)) })
	if at < 0 {
		t.Fatalf("want a tcp_mss among %v, and the fleet has\n%s", mss, shown)
	}
	c.acknowledged = mss[at]
}

// faults are those of a rollout, for TestChaos.
func (c *changer) faults(t *testing.T) map[string]func(*relay, *member) {
	otherThan := func(r *relay) *relay { return c.relays[(r.number+1)%len(c.relays)] }
	return map[string]func(*relay, *member){
		"a rollout's command is killed": func(r *relay, _ *member) {
			command, _ := c.begin(r)
			_ = command.stop(syscall.SIGKILL)
			c.expect(t, c.mss)
		},
		"the watched relay dies": func(r *relay, _ *member) {
			_, canary := c.begin(r)
			_ = canary.stop(syscall.SIGKILL)
			canary.launch()
			c.expect(t, c.acknowledged)
		},
		"a relay dies and joins in mid-rollout": func(r *relay, _ *member) {
			_, canary := c.begin(r)
			other := otherThan(canary)
			_ = other.stop(syscall.SIGKILL)
			other.sh("rm %s.state/state.db", other.name)
			other.launch()
			c.expect(t, c.mss)
		},
		"two operators apply at once": func(r *relay, _ *member) {
			c.begin(r)
			first := c.mss
			otherThan(r).refuses(t, "fleet apply "+c.file(), "is under way")
			c.expect(t, first)
		},
		"the watched relay is cut off": func(r *relay, _ *member) {
			before := c.awaitFingerprint()
			_, canary := c.begin(r)
			mend := canary.drop(2379)
			canary.await("it to go back by itself", func() bool {
				time.Sleep(100 * time.Millisecond)
				return canary.status().Fingerprint == before && otherThan(canary).fleet().Rollout == nil
			})
			mend()
			c.expect(t, c.acknowledged, c.mss) // what it sends still gets out for a while, so it may have passed
		},
	}
}

func (r *relay) timed(b *testing.B, unit, command string) {
	start := time.Now()
	r.mustCLI("%s", command)
	b.ReportMetric(time.Since(start).Seconds(), unit)
}

// BenchmarkApply changes one of 100,000 rules, on three relays.
func BenchmarkApply(b *testing.B) {
	r := testLab(b).network().cluster(3, "").relays[0]
	rules := lines(100_000, manyRule)
	const head = lwDomain + "[[domain]]\nname = \"home\"\nmode = \"map-t\"\ndmr = \"2001:db8:fffe::/64\"\n"
	r.write("first.toml", "%s%s", head, rules)
	r.write("next.toml", "%s%s", head, strings.Replace(rules, "3fff:0:0::", "3fff:9:0::", 1))
	r.timed(b, "s/first", "fleet apply --watch 0s first.toml")
	r.timed(b, "s/change", "fleet apply --watch 0s --force next.toml")
}

// BenchmarkReplace changes 1% of a million bindings.
func BenchmarkReplace(b *testing.B) {
	b.Run("alone", func(b *testing.B) {
		replaceOnePercent(b, testLab(b).network().relay(relayConfig{domains: lwDomain}))
	})
	b.Run("three", func(b *testing.B) { replaceOnePercent(b, testLab(b).network().cluster(3, lwDomain).relays...) })
}

func replaceOnePercent(b *testing.B, relays ...*relay) {
	r := relays[0]

	r.write("first.csv", "%s", bindingRows(1_000_000, 0))
	r.write("next.csv", "%s", bindingRows(1_000_000, 1))
	r.timed(b, "s/first", "binding import --domain lw --replace first.csv")
	for _, other := range relays {
		other.await("the import", func() bool { return other.status().Domains[0].Bindings == 1000000 })
	}
	r.timed(b, "s/change", "binding import --domain lw --replace next.csv")
}
