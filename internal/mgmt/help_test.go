package mgmt

import (
	"encoding/json"
	"net/netip"
	"net/url"
	"strings"
	"testing"

	"softwired/internal/api"
	"softwired/internal/testkit/running"
	"softwired/internal/tools/craft"
)

func askAbout(t *testing.T, r *running.Relay, who, seconds string) (s api.Subscriber, text string) {
	query := url.Values{"query": {who}, "seconds": {seconds}}
	text = ask(NewServer(r.Relay, nil), "GET /v1/subscriber?"+query.Encode(), "").Body.String()
	if err := json.Unmarshal([]byte(text), &s); err != nil {
		t.Fatal(text)
	}
	return s, text
}

func TestASubscribersPacketsAreCountedAndItsDropsOutlastThem(t *testing.T) {
	r := running.Start(t)
	ce := craft.Between("2001:db8:12:3400:0:c000:212:34", "2001:db8:ffff:0:a:203:400:0")
	neighbour := craft.Between("2001:db8:12:3500:0:c000:212:35", "2001:db8:ffff:0:a:203:400:0")
	r.Queues[0].OfferUp(ce.UDP(1232, 53, nil), ce.TCP(2257, 80, nil), neighbour.UDP(1236, 53, nil))
	r.Queues[1].Offer(craft.Between("10.2.3.4", "192.0.2.18").UDP(53, 1232, nil))
	s, text := askAbout(t, r, "192.0.2.18:1232", "1")
	if s.State != api.Working || s.Forwarded.Up != s.Relays[0].Arrived || s.Forwarded.Up%2 != 0 ||
		!strings.Contains(text, `"ports_in_use":[1232,2257]`) || !strings.Contains(text, `"drops":[]`) {
		t.Error(text)
	}

	// With an offset of 4, PSID 52 has the ports from 4928.
	r.Queues[0].OfferUp(ce.UDP(4928, 53, []byte("a secret")))
	running.Await(t, "drops", func() bool { return r.Monitor.Status().Dropped["spoofed_source"] > 10 })
	r.Queues[0].Offer()
	s, text = askAbout(t, r, "2001:db8:12:3400::/56", "1")
	if s.State != api.Misconfigured || !strings.Contains(strings.Join(s.Advice, " "), "psid_offset = 4") ||
		len(s.Drops) != 1 || s.Drops[0].Count != r.Monitor.Status().Dropped["spoofed_source"] ||
		!strings.Contains(s.Drops[0].Headers[0], "]:4928 > ") || strings.Contains(text, "secret") {
		t.Error(text)
	}
	if s, text := askAbout(t, r, "192.0.2.18:1236", "0"); len(s.Drops) > 0 {
		t.Error("the neighbour has them too:", text)
	}

	// The neighbour tries port 80 of a shared address, which is no fault of its router's.
	neighbour.Dst = netip.MustParseAddr("2001:db8:ffff:0:c0:2:1300:0")
	r.Queues[0].OfferUp(neighbour.TCP(1236, 80, nil))
	if s, text := askAbout(t, r, "192.0.2.18:1236", "1"); s.State == api.Misconfigured || !s.Drops[0].ForNobody {
		t.Error(text)
	}
}

func TestACustomerIsFoundWithItsBlockAndItsWrongTunnelEnd(t *testing.T) {
	r := running.Start(t)
	lookUp := func(who string) string {
		return ask(NewServer(r.Relay, nil), "GET /v1/lookup?query="+url.QueryEscape(who), "").Body.String()
	}
	for psid, name := range []string{"Zoë Example", "Twice", "Twice"} {
		b := running.Binding(psid, 1)
		b.Customer = name
		r.Add(t, b)
		if text := lookUp(strings.ToUpper(name)); strings.Count(text, `"source":"api"`) != max(psid, 1) {
			t.Error(text)
		}
	}
	if _, text := askAbout(t, r, "twice", "0"); !strings.Contains(text, "is several subscribers") {
		t.Error(text)
	}
	inner := craft.Between("100.64.0.1", "10.2.3.4").UDP(2000, 53, nil)
	r.Queues[0].OfferUp(craft.Between("3fff::bad", "2001:db8:fffe::1").Tunnel(inner))
	running.Await(t, "drops", func() bool { return r.Monitor.Status().Dropped["spoofed_source"] > 0 })
	if s, text := askAbout(t, r, "zoë example", "0"); s.State != api.Misconfigured || s.Customer != "Zoë Example" {
		t.Error(text)
	}
	ask(NewServer(r.Relay, nil), "POST /v1/blocks?subscriber=100.64.0.1:2000&reason=unpaid", "")
	if s, text := askAbout(t, r, "100.64.0.1:2000", "0"); !s.Blocked || !strings.Contains(s.Advice[1], "unpaid") {
		t.Error(text)
	}
	if text := lookUp("Zoë Example"); !strings.Contains(text, `"blocked":true`) {
		t.Error(text)
	}
	r.Remove(t, running.Binding(0, 1))
	if text := lookUp("Zoë Example"); !strings.Contains(text, "no binding has the customer") {
		t.Error(text)
	}
}
