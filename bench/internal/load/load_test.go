//go:build linux

package load

import (
	"context"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"softwired/bench/internal/ports"
	"softwired/bench/internal/timing"
	"softwired/internal/config"
	"softwired/internal/tools/craft"
	"softwired/internal/tools/traffic"
	"softwired/lcore"
	"softwired/pktio"
	"softwired/relay"
)

// engineQueues are cabled to an engine of their own.
type engineQueues struct {
	relay   *traffic.Probe
	spoil   func(frame []byte) []byte // on its way back; nil loses it
	waiting [2][][]byte
}

func (*engineQueues) Attach() error { return nil }
func (*engineQueues) Detach()       {}
func (*engineQueues) Devices() int  { return len(sides) }

func (q *engineQueues) Receive(device int, b *pktio.Burst) {
	b.Reset()
	n := min(len(q.waiting[device]), pktio.MaxBurst)
	for _, frame := range q.waiting[device][:n] {
		b.Load(nil, frame)
	}
	q.waiting[device] = q.waiting[device][n:]
}

func (q *engineQueues) Send(b *pktio.Burst) int {
	for _, x := range b.Extras {
		for side, sent := range q.relay.Send(x.Out, b.Arena[x.Offset:][:x.Len]) {
			if frame := q.spoil(slices.Clone(sent)); frame != nil {
				q.waiting[side-1] = append(q.waiting[side-1], frame)
			}
		}
	}
	return 0
}

func unspoilt(frame []byte) []byte { return frame }

func start(t *testing.T, example string, workers int, spoil func([]byte) []byte) (*Tester, []traffic.Flow) {
	loaded, err := config.Load("../../../deploy/examples/" + example + ".toml")
	if err != nil {
		t.Fatal(err)
	}
	flows, _ := traffic.Flows(loaded.Table, 50, rand.New(rand.NewPCG(1, 1)))
	c := &config.Config{}
	p := &ports.Ports{Missed: func() uint64 { return 0 }}
	for _, link := range timing.Links {
		link.MAC = [6]byte{} // so that it must be asked for
		c.Links = append(c.Links, config.Link{Link: link})
		p.Devices = append(p.Devices, ports.Device{Mbps: 10000})
	}
	c.Links[0].IPv4Gateways = []netip.Addr{netip.MustParseAddr("198.51.100.2")}
	c.Links[1].IPv6Gateways = []netip.Addr{netip.MustParseAddr("2001:db8:eeee:6::2")}
	var cores []int
	for i := range workers {
		probe := traffic.NewProbe(relay.NewSetup(loaded.Table, timing.Links, nil))
		p.Queues = append(p.Queues, &engineQueues{relay: probe, spoil: spoil})
		cores = append(cores, lcore.Cores()[i%len(lcore.Cores())])
	}
	tester, err := Start(p, c, cores)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(tester.Close)
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	defer cancel()
	if err := tester.FindRelay(ctx); err != nil {
		t.Fatal(err)
	}
	return tester, flows
}

func brief(tester *Tester, flows []traffic.Flow) Trial {
	return Trial{
		Traffic: tester.Prepare(flows, []int{64, 101, 1280}), To: pktio.Internet | pktio.Access,
		Rate: 20000, Duration: 100 * time.Millisecond, Timed: true,
	}
}

func TestEveryFrameOfEveryWorkerIsCountedAndTimed(t *testing.T) {
	for _, example := range []string{"map-t", "map-e", "lw4o6", "6rd", "siit"} {
		tester, flows := start(t, example, 2, unspoilt)
		r, err := tester.Run(t.Context(), brief(tester, flows))
		if err != nil || r.Offered == 0 || r.Offered > 2000 || r.Received != r.Offered {
			t.Fatalf("%s: %d of %d came back: %v", example, r.Received, r.Offered, err)
		}
		if len(r.Latencies) != int(r.Received) || r.Latencies[len(r.Latencies)-1] > time.Minute {
			t.Errorf("%s: the latencies are %v", example, r.Latencies)
		}
	}
}

func TestALostFrameIsMissed(t *testing.T) {
	lost := uint64(0)
	tester, flows := start(t, "map-e", 1, func(frame []byte) []byte {
		if len(frame) > 1000 {
			lost++
			return nil
		}
		return frame
	})
	r, err := tester.Run(t.Context(), brief(tester, flows))
	if err != nil || lost == 0 || r.Offered-r.Received != lost {
		t.Errorf("%d were lost, and %d of %d came back: %v", lost, r.Received, r.Offered, err)
	}
}

func TestAWrongFrameEndsTheTrial(t *testing.T) {
	for want, at := range map[string]int{"in place of": 14 + 30, "another MAC": 5, "bad UDP checksum": 200} {
		tester, flows := start(t, "map-e", 1, func(frame []byte) []byte {
			if len(frame) > 1000 && frame[12] == 0x86 {
				frame[at]++
			}
			return frame
		})
		for i := range flows {
			flows[i].TCP = false
		}
		trial := brief(tester, flows)
		trial.Traffic = tester.Prepare(flows, []int{1280})
		if _, err := tester.Run(t.Context(), trial); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("with byte %d wrong: %v", at, err)
		}
	}
}

func TestThePaceIsEvenAndAPauseIsNotMadeUpFor(t *testing.T) {
	s := sender{perNanos: 1e6 / 1e9}
	sent := 0
	for now := time.Duration(0); now <= time.Millisecond; now += 300 {
		n := s.due(now)
		sent += n
		if n > 1 {
			t.Fatalf("%d frames at once, at %v", n, now)
		}
	}
	afterPause := 0
	for range 1000 {
		afterPause += s.due(time.Second)
	}
	if sent != 999 || afterPause < 199 || afterPause > 200 {
		t.Errorf("it sent %d in a millisecond, and %d after a pause", sent, afterPause)
	}
}

// RFC 8219, appendix A: 10 Gbit/s over 8 × (64 + 20 + the overhead).
func TestTheLineRateAllowsForTheLongerSide(t *testing.T) {
	tester, flows := start(t, "map-t", 1, unspoilt)
	flows[0].TCP = false
	small := tester.Prepare(flows[:1], []int{64})
	for to, want := range map[pktio.Port]float64{pktio.Internet: 12019231, pktio.Internet | pktio.Access: 24038462} {
		if got := tester.LineRate(small, to); math.Round(got) != want {
			t.Errorf("to %s it is %.0f", to, got)
		}
	}
}

func TestTheTesterAnswersForTheGatewaysAlone(t *testing.T) {
	link := &config.Link{}
	link.VLAN = 10
	link.IPv4Gateways = []netip.Addr{netip.MustParseAddr("198.51.100.2")}
	r := newRouter(pktio.Internet, link, [6]byte{2, 5: 2})
	ask := func(vlan int, target string) []byte {
		link := craft.Link{Src: [6]byte{2, 5: 1}, VLAN: vlan}
		return r.hear(link.ARP(1, netip.MustParseAddr("198.51.100.1"), netip.MustParseAddr(target)))
	}
	want := craft.Link{Dst: [6]byte{2, 5: 1}, Src: r.mac, VLAN: 10}.
		ARP(2, netip.MustParseAddr("198.51.100.2"), netip.MustParseAddr("198.51.100.1"))
	if string(ask(10, "198.51.100.2")) != string(want) || ask(10, "198.51.100.3") != nil ||
		ask(0, "198.51.100.2") != nil {
		t.Error("it answers otherwise")
	}
}

func TestLossCountsWhatFoundNoRoomAndWhatNeverCameOut(t *testing.T) {
	r := Result{Offered: 4e6 + 10, Taken: 4e6, Received: 4e6 - 5, Duration: 2 * time.Second}
	if r.Lost() != 15 || r.Mpps() < 1.999 || r.Mpps() > 2 {
		t.Errorf("lost %d at %v Mpps", r.Lost(), r.Mpps())
	}
}
