package fleet_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"softwired/internal/api"
	"softwired/internal/testkit/member"
	"softwired/internal/testkit/running"
	"softwired/internal/tools/craft"
)

func TestOneSubscriberIsSeenAtEveryRelay(t *testing.T) {
	t.Parallel()
	all := startFleet(t, member.Start(t))
	for _, n := range all {
		n.Queues[0].Offer(toSubscriber())
	}
	home := netip.MustParsePrefix("2001:db8:12:3400::/56")
	watch := api.Watch{Access: home, Home: home, Period: 300 * time.Millisecond}
	seen, leftOut, err := all[0].agent.Watch(t.Context(), watch)
	if err != nil || len(leftOut) > 0 || len(seen) != 2 || seen[0].Down == 0 || seen[1].Down == 0 {
		t.Errorf("%d relays, %v, %v", len(seen), leftOut, err)
	}
	top, err := all[0].agent.Top(t.Context(), 300*time.Millisecond, 1)
	if err != nil || len(top.Receivers) != 1 || top.Receivers[0].Relay != "r0, r1" {
		t.Errorf("%+v, %v", top, err)
	}
	if overview := all[1].agent.Overview(t.Context()); len(overview.Relays) != 2 || overview.Relays[0].Name != "r0" {
		t.Errorf("%+v", overview)
	}

	all[1].Queues[0].Stall.Lock()
	defer all[1].Queues[0].Stall.Unlock()
	seen, leftOut, err = all[0].agent.Watch(t.Context(), watch)
	if err != nil || len(seen) != 1 || len(leftOut) != 1 || !strings.HasPrefix(leftOut[0], "r1") {
		t.Errorf("%d relays, %v, %v", len(seen), leftOut, err)
	}
}

func TestANewRelayAnswersFromThePastOfTheOthers(t *testing.T) {
	t.Parallel()
	endpoint := member.Start(t)
	all := startFleet(t, endpoint)
	var then string
	ask := func(n *node) api.Question {
		one := []api.Question{{Query: "192.0.2.18:1232", At: then, IsWhole: true}}
		n.agent.AskPast(t.Context(), one)
		return one[0]
	}
	running.Await(t, "the history", func() bool {
		then = time.Now().UTC().Format(time.RFC3339Nano)
		return ask(all[0]).Err == nil
	})
	late := join(t, endpoint, "late")
	running.Await(t, "the answer", func() bool { return ask(late).Err == nil })
	if h := ask(late).Holders[0]; h.IPv6Prefix.String() != "2001:db8:12:3400::/56" || h.PortCount != 252 {
		t.Errorf("%+v", h)
	}

	// One with a config of its own gives that port to another prefix.
	other := strings.Replace(sharedTables, "2001:db8::/40", "2001:db8:100::/40", 1)
	odd := joinWith(t, endpoint, fmt.Sprintf("%s[cluster]\netcd = [%q]\nname = \"odd\"\n[[domain]]%s",
		ownTables, endpoint, other))
	var got api.Question
	running.Await(t, "the disagreement", func() bool {
		then = time.Now().UTC().Format(time.RFC3339Nano)
		got = ask(odd)
		return strings.Contains(fmt.Sprint(got.Err), "disagree")
	})
	text := got.Err.Error()
	if api.KindOf(got.Err) != api.Unknown || got.Holders != nil ||
		!strings.Contains(text, "odd says 2001:db8:112:3400::/56") || !strings.Contains(text, "2001:db8:12:3400::/56") {
		t.Error(text)
	}
}

func TestEachRelayHearsOfTheOthersPartInAFlood(t *testing.T) {
	t.Parallel()
	all := startFleet(t, member.Start(t))
	limit := api.OverrideRequest{Action: api.Limit, Subscribers: []string{"192.0.2.18:1232"}, BitsPerSecond: 1e5}
	if _, err := all[0].agent.Override(t.Context(), limit); err != nil {
		t.Fatal(err)
	}
	large := craft.Between("10.2.3.4", "192.0.2.18").UDP(80, 1232, make([]byte, 1000))
	for _, n := range all {
		n.Queues[0].Offer(slices.Repeat([][]byte{large}, 4)...)
	}
	parts := func() int {
		all[0].Monitor.Check()
		all[1].Monitor.Check()
		return len(all[0].agent.FloodParts()) + len(all[1].agent.FloodParts())
	}
	running.Await(t, "both parts", func() bool { return parts() == 2 })
	for key := range all[0].agent.FloodParts() {
		if _, isKnown := all[1].agent.FloodParts()[key]; !isKnown {
			t.Error("the relays have different keys for one subscriber")
		}
	}
	all[0].Queues[0].Offer()
	all[1].Queues[0].Offer()
	running.Await(t, "their end", func() bool { return parts() == 0 })
}
