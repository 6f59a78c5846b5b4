package fleet_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/internal/control"
	"softwired/internal/fleet"
	"softwired/internal/store/etcd"
	"softwired/internal/subscribers/overrides"
	"softwired/internal/testkit/member"
	"softwired/internal/testkit/running"
	"softwired/internal/tools/craft"
)

// A node is a running relay, and its agent.
type node struct {
	*running.Relay
	agent *fleet.Agent
}

var ownTables, sharedTables, _ = strings.Cut(running.Config, "[[domain]]")

// join starts a relay that had some overrides when it last ran.
func join(t *testing.T, endpoint, name string, stored ...api.Override) *node {
	text := fmt.Sprintf("%s[cluster]\netcd = [%q]\nname = %q\nshared_config = true\n", ownTables, endpoint, name)
	return joinWith(t, endpoint, text, stored...)
}

func joinWith(t *testing.T, endpoint, text string, stored ...api.Override) *node {
	conn := member.Connect(t, endpoint)
	s := &node{Relay: running.StartWith(t, text, control.Options{Etcd: conn})}
	s.Overrides.Adopt(stored)
	var err error
	if s.agent, err = fleet.New(conn, s.Relay.Relay); err != nil {
		t.Fatal(err)
	}
	var agent sync.WaitGroup
	agent.Go(func() { s.agent.Run(t.Context()) })
	t.Cleanup(agent.Wait)
	return s
}

func startFleet(t *testing.T, endpoint string) []*node {
	all := []*node{join(t, endpoint, "r0"), join(t, endpoint, "r1")}
	running.Await(t, "both", func() bool {
		f, _ := all[0].agent.Status(t.Context())
		return len(f.Relays) == 2
	})
	all[0].apply(t, "", api.Apply{}, api.Applied)
	return all
}

func (s *node) apply(t *testing.T, more string, how api.Apply, want api.Phase) (outcome api.Rollout) {
	t.Helper()
	shared, _, err := config.ParseShared("fleet.toml", "[[domain]]"+sharedTables+more)
	if err == nil {
		err = s.agent.Rollouts.Apply(t.Context(), shared, how, func(r api.Rollout) { outcome = r })
	}
	if err != nil || outcome.Phase != want {
		t.Fatalf("got %+v, %v; want %s", outcome, err, want)
	}
	return outcome
}

func toSubscriber() []byte { return craft.Between("10.2.3.4", "192.0.2.18").UDP(80, 1232, nil) }

func TestAChangeThatDropsAnyRelaysTrafficIsRolledBack(t *testing.T) {
	t.Parallel()
	all := startFleet(t, member.Start(t))
	first := all[0].State().Fingerprint
	all[1].Queues[0].Offer(toSubscriber())
	const filter = "[[filter]]\nname = \"udp\"\nside = \"internet\"\nprotocol = \"udp\"\naction = \"drop\"\n"
	outcome := all[0].apply(t, filter, api.Apply{WatchSeconds: 1}, api.RolledBack)
	if !strings.Contains(outcome.Reason, "r1: its drops jumped") || all[1].State().Fingerprint != first {
		t.Errorf("%+v", outcome)
	}
	all[0].apply(t, "", api.Apply{}, api.Unchanged)
	all[0].apply(t, filter, api.Apply{How: api.How{DryRun: true}}, api.Tried)
	all[1].apply(t, filter, api.Apply{How: api.How{By: "ann"}}, api.Applied)
	history, _ := all[1].agent.Rollouts.History(t.Context())
	if len(history) != 3 || history[0].Revision != 2 || history[0].By != "ann" || all[0].State().Fingerprint == first {
		t.Errorf("%+v", history)
	}
}

func TestAnEmptiedEtcdGetsTheConfigAndTheBlocksAgain(t *testing.T) {
	t.Parallel()
	endpoint := member.Start(t)
	all := startFleet(t, endpoint)
	all[0].apply(t, "tcp_mss = 1200", api.Apply{}, api.Applied)
	block := api.OverrideRequest{Action: api.Block, Subscribers: []string{"192.0.2.18:1232"}}
	b, err := all[0].agent.Override(t.Context(), block)
	if err != nil || b.Warning != "" {
		t.Fatal(b, err)
	}
	conn := member.Connect(t, endpoint)
	if _, err := conn.Commit(t.Context(), nil, clientv3.OpDelete(conn.Prefix+"_", clientv3.WithPrefix())); err != nil {
		t.Fatal(err)
	}
	running.Await(t, "the config and the block", func() bool {
		shared, err := all[1].agent.Rollouts.Config(t.Context(), 2)
		blocks, _ := conn.Txn(t.Context(), nil, clientv3.OpGet(conn.Prefix+"_fleet/block/", clientv3.WithPrefix()))
		return err == nil && strings.Contains(string(shared), "1200") &&
			blocks.Responses[0].GetResponseRange().Count == 1
	})
}

// expectNoPacketIn fails if etcd's history has a trace's events, unless they are encrypted.
func expectNoPacketIn(t *testing.T, conn *etcd.Conn) {
	replies := 0
	for revision := int64(2); ; revision++ {
		all := clientv3.OpGet(conn.Prefix+"_replies/", clientv3.WithPrefix(), clientv3.WithRev(revision))
		answer, err := conn.Txn(t.Context(), nil, all)
		if err != nil {
			break
		}
		for _, kv := range answer.Responses[0].GetResponseRange().Kvs {
			var reply struct {
				Sealed []byte `json:"sealed_events"`
			}
			_ = json.Unmarshal(kv.Value, &reply)
			replies += min(len(reply.Sealed), 1)
			if bytes.Contains(append(kv.Value, reply.Sealed...), []byte("verdict")) {
				t.Errorf("%s", kv.Value)
			}
		}
	}
	if replies == 0 {
		t.Error("no trace went through etcd")
	}
}

func TestTopAndTwoTracesAtOnceReachAnotherRelay(t *testing.T) {
	t.Parallel()
	endpoint := member.Start(t)
	all := startFleet(t, endpoint)
	defer expectNoPacketIn(t, member.Connect(t, endpoint))
	all[1].Queues[0].Offer(toSubscriber(), craft.Between("10.2.3.4", "192.0.2.18").UDP(80, 80, nil))
	var tracing sync.WaitGroup
	for _, verdict := range []string{"forwarded", "excluded_port"} {
		tracing.Go(func() {
			var got []string
			trace := api.Trace{Verdict: verdict, Count: 2}
			started := func(leftOut []string) { got = leftOut }
			err := all[0].agent.Trace(t.Context(), trace, started, func(e api.Event) error {
				got = append(got, e.Relay, e.Verdict)
				return nil
			})
			if want := strings.Repeat("r1"+verdict, 2); err != nil || strings.Join(got, "") != want {
				t.Error(got, err)
			}
		})
	}
	top, err := all[0].agent.Top(t.Context(), 300*time.Millisecond, 5)
	if err != nil || len(top.Receivers) != 1 || top.Receivers[0].Relay != "r1" || len(top.Missing) > 0 {
		t.Errorf("%+v, %v", top, err)
	}
	tracing.Wait()
}

func TestManyLimitsAreSharedAndOutlastAnEmptiedEtcd(t *testing.T) {
	t.Parallel()
	endpoint := member.Start(t)
	all := startFleet(t, endpoint)
	request := api.OverrideRequest{Action: api.Limit, BitsPerSecond: 1e6}
	for i := range 5000 {
		request.Subscribers = append(request.Subscribers, fmt.Sprintf("2001:db8:%x:%x00::/56", i>>8, i&255))
	}
	if limits, err := all[0].agent.Override(t.Context(), request); err != nil || limits.Warning != "" {
		t.Fatal(err)
	}
	undo := api.OverrideRequest{Action: api.Limit, Undo: true, Subscribers: request.Subscribers[:1]}
	if _, err := all[1].agent.Override(t.Context(), undo); err != nil {
		t.Fatal(err)
	}
	running.Await(t, "all but one", func() bool {
		return all[0].Overrides.Count(api.Limit) == 4999 && all[1].Overrides.Count(api.Limit) == 4999
	})
	conn := member.Connect(t, endpoint)
	erase := clientv3.OpDelete(conn.Prefix+"_limits", clientv3.WithPrefix())
	if _, err := conn.Commit(t.Context(), nil, erase); err != nil {
		t.Fatal(err)
	}
	running.Await(t, "etcd to have them again", func() bool {
		count := clientv3.OpGet(conn.Prefix+"_limits/", clientv3.WithPrefix(), clientv3.WithCountOnly())
		keys, _ := conn.Txn(t.Context(), nil, count)
		return keys.Responses[0].GetResponseRange().Count == 5000
	})
	usage, err := all[0].agent.PortUsage(t.Context(), 100*time.Millisecond, 5)
	if err != nil || len(usage.Missing) > 0 || usage.Seconds < 0.1 {
		t.Errorf("%+v, %v", usage, err)
	}
}

func TestStrayPacketsRollNothingBackAndASilentFleetRefusesAFilterOfAll(t *testing.T) {
	t.Parallel()
	all := startFleet(t, member.Start(t))
	outcome := all[0].apply(t, "[[filter]]\nname = \"all\"\naction = \"drop\"\n", api.Apply{}, api.Refused)
	if !strings.Contains(outcome.Reason, "no ordinary traffic") || len(outcome.Changes) == 0 {
		t.Errorf("%+v", outcome)
	}
	go func() {
		all[0].Changed.Within(t.Context(), time.Minute, func() bool {
			return all[0].State().Config.Domains[1].TCPMSS > 0
		})
		for _, n := range all {
			n.Queues[0].Offer(craft.Between("10.2.3.4", "100.64.7.7").UDP(80, 1232, nil))
		}
	}()
	all[0].apply(t, "tcp_mss = 1200", api.Apply{WatchSeconds: 1}, api.Applied)
	if all[0].Monitor.Status().Dropped["no_binding"] < 30 {
		t.Error("no stray packets came")
	}
}

func TestASecondRollbackGoesFurtherBack(t *testing.T) {
	t.Parallel()
	all := startFleet(t, member.Start(t))
	all[0].apply(t, "tcp_mss = 1201", api.Apply{}, api.Applied)
	all[0].apply(t, "tcp_mss = 1202", api.Apply{}, api.Applied)
	for i, want := range []int{1201, 0} {
		err := all[i].agent.Rollouts.Rollback(t.Context(), 0, api.Apply{}, func(api.Rollout) {})
		if got := all[0].State().Config.Domains[1].TCPMSS; err != nil || got != want {
			t.Fatalf("tcp_mss is %d, want %d: %v", got, want, err)
		}
	}
}

func TestOfTwoDrainsAtOnceOneIsRefused(t *testing.T) {
	t.Parallel()
	all := startFleet(t, member.Start(t))
	drain := func(n *node) error {
		handOver := func() (func(), string) { return n.agent.HandOver(t.Context(), false) }
		return n.Changes.StartDrain(false, api.How{}, handOver)
	}
	check := func() {
		running.Await(t, "both to serve", func() bool {
			return all[0].Monitor.Check().Healthy && all[1].Monitor.Check().Healthy &&
				all[0].Monitor.Status().Cluster.Relays.Serving == 2
		})
	}
	// A slow etcd can have both refused, which is safe.
	for round, fair := 0, 0; fair < 3; round++ {
		check()
		var drains sync.WaitGroup
		for _, n := range all {
			drains.Go(func() { _ = drain(n) })
		}
		drains.Wait()
		if all[0].Drain.IsOn() != all[1].Drain.IsOn() {
			fair++
		} else if all[0].Drain.IsOn() || round-fair >= 2 {
			t.Fatal("both are drained, or neither:", all[0].Drain.IsOn())
		}
		all[0].Drain.End()
		all[1].Drain.End()
	}
	check()
	all[1].Devices.SetDown(true) // which its record does not say yet
	if err := drain(all[0]); !strings.Contains(fmt.Sprint(err), "last healthy relay") || drain(all[1]) != nil {
		t.Error(err)
	}
}

func TestADamagedBlockIsWrittenAgain(t *testing.T) {
	t.Parallel()
	endpoint := member.Start(t)
	all := startFleet(t, endpoint)
	b, err := all[0].agent.Override(t.Context(),
		api.OverrideRequest{Action: api.Block, Subscribers: []string{"192.0.2.18:1232"}})
	conn := member.Connect(t, endpoint)
	key := conn.Prefix + "_fleet/block/" + b.Subscriber.String()
	if _, errPut := conn.Commit(t.Context(), nil, clientv3.OpPut(key, "damaged")); err != nil || errPut != nil {
		t.Fatal(err, errPut)
	}
	running.Await(t, "the block", func() bool {
		answer, err := conn.Txn(t.Context(), nil, clientv3.OpGet(key))
		return err == nil && strings.Contains(answer.Responses[0].String(), "subscriber")
	})
}

func TestABlockThatEndedLongAgoDoesNotComeBackWithARelay(t *testing.T) {
	t.Parallel()
	endpoint := member.Start(t)
	conn := member.Connect(t, endpoint)
	long := time.Now().Add(-40 * 24 * time.Hour)
	ended := api.Override{
		Action: api.Block, Subscriber: netip.MustParsePrefix("2001:db8:1::/56"), Since: long, Version: long.UnixMilli(),
	}
	lasting := ended
	lasting.Subscriber = netip.MustParsePrefix("2001:db8:2::/56")
	for _, o := range []api.Override{overrides.EndOf(&ended, long), lasting} {
		value, _ := json.Marshal(o)
		put := clientv3.OpPut(conn.Prefix+"_fleet/block/"+o.Subscriber.String(), string(value))
		if _, err := conn.Commit(t.Context(), nil, put); err != nil {
			t.Fatal(err)
		}
	}
	join(t, endpoint, "stayed")
	running.Await(t, "the end to be forgotten", func() bool {
		// Nothing is forgotten until the clocks have been compared, and the relay's own next look is an hour away.
		touch := clientv3.OpPut(conn.Prefix+"_fleet/block/"+ended.Subscriber.String(), "", clientv3.WithIgnoreValue())
		_, _ = conn.Txn(t.Context(), nil, touch) // it fails once the key has gone
		time.Sleep(300 * time.Millisecond)
		keys, err := conn.Txn(t.Context(), nil, clientv3.OpGet(conn.Prefix+"_fleet/block/", clientv3.WithPrefix()))
		return err == nil && keys.Responses[0].GetResponseRange().Count == 1
	})
	back := join(t, endpoint, "back", ended, lasting)
	running.Await(t, "one block to be left", func() bool {
		active := back.Overrides.Active(api.Block)
		return len(active) == 1 && active[0].Subscriber == lasting.Subscriber
	})
}

func TestTheClaimOfARelayThatIsNotSeenYetLastsAWhile(t *testing.T) {
	t.Parallel()
	endpoint := member.Start(t)
	first := join(t, endpoint, "r0")
	conn := member.Connect(t, endpoint)
	const claim = `{"rollout": {"id": "A", "blob": "config-A", "phase": "uploading", "starter": "unseen"}}`
	running.Await(t, "etcd", func() bool {
		_, err := conn.Commit(t.Context(), nil, clientv3.OpPut(conn.Prefix+"_fleet/config/plan", claim))
		return err == nil
	})
	claimed := time.Now()
	isClaimed := func() bool {
		_, underWay := first.agent.Rollouts.Plan()
		return underWay != nil
	}
	running.Await(t, "the claim", isClaimed)
	running.Await(t, "the end of the claim", func() bool { return !isClaimed() })
	if lasted := time.Since(claimed); lasted < 3*time.Second {
		t.Errorf("it was ended after %v", lasted)
	}
}
