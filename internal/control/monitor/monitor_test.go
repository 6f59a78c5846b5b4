package monitor_test

import (
	"slices"
	"testing"

	"softwired/internal/testkit/running"
	"softwired/internal/tools/craft"
)

func TestALinkThatIsDownMakesTheRelayUnhealthy(t *testing.T) {
	r := running.Start(t)
	r.Devices.SetDown(true)
	if h := r.Monitor.Check(); h.Healthy || !slices.Equal(h.Problems, []string{"the access port's link is down"}) {
		t.Errorf("%+v", h)
	}
	r.Devices.SetDown(false)
	if err := r.Drain.Start(false); err != nil {
		t.Fatal(err)
	}
	if h := r.Monitor.Check(); !h.Healthy || !h.Draining {
		t.Errorf("%+v", h)
	}
}

func TestTheStatusAddsUpTheWorkers(t *testing.T) {
	r := running.Start(t)
	down := craft.Between("10.2.3.4", "192.0.2.18")
	r.Queues[0].Offer(down.UDP(80, 1232, nil))
	r.Queues[1].Offer(down.UDP(80, 80, nil))
	running.Await(t, "both workers", func() bool {
		s := r.Monitor.Status()
		return s.Forwarded > 0 && s.TotalDropped() > 0
	})
	s := r.Monitor.Status()
	home := s.Domains[0]
	if home.Down.Packets != s.Workers[0].Received || home.Dropped["excluded_port"] != s.Workers[1].Received {
		t.Errorf("%+v from %+v", home, s.Workers)
	}
	const packetSize = 40 + 8
	bits := home.Down.BitsPerSecond / home.Down.PacketsPerSecond
	if bits < 8*packetSize-0.01 || bits > 8*packetSize+0.01 {
		t.Errorf("by the rates, a packet has %v bits", bits)
	}
}
