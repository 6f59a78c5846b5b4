//go:build linux

package main

import (
	"fmt"
	"testing"
	"time"

	"softwired/internal/tools/capture"
	"softwired/internal/tools/craft"
	"softwired/lcore"
)

// relayOnCaptures starts a relay with two workers, whose queues on the internet's side get these packets.
func relayOnCaptures(t *testing.T, options string, queues [2][][]byte) *relay {
	cores := lcore.Cores()
	r := testLab(t).network().newRelay(0, relayConfig{
		dpdk:     fmt.Sprintf("lcores = [%d, %d]\nidle_sleep = \"100ms\"", cores[0], cores[1]),
		internet: `mac = "02:00:00:00:00:01"`,
		access:   `gateway_mac = "02:00:00:00:00:02"`,
		domains:  taygaDomain,
	})
	device := "net_pcap0" + options
	for i, packets := range queues {
		path := r.path(fmt.Sprintf("queue%d.pcap", i))
		file, err := capture.Create(path)
		r.check(err)
		for _, packet := range packets {
			file.Write(time.Unix(0, 0), craft.Link{Dst: [6]byte{2, 5: 1}}.Frame(packet))
		}
		r.check(file.Close())
		device += fmt.Sprintf(",rx_pcap=%s,tx_pcap=/dev/null", path)
	}
	r.sh(`sed -i 's|net_tap_internet[^"]*|%s|; s|net_tap_access[^"]*|net_null0,no-rx=1|' relay0.toml`, device)
	r.launch()
	return r
}

func inTwoFragments(source string, id int) [][]byte {
	return craft.Fragments(craft.Between(source, tayga4).UDP(7, 1216, make([]byte, 100)), 64, uint16(id))
}

func TestFragmentsOnDifferentQueuesAreRelayed(t *testing.T) {
	var queues [2][][]byte
	for i := range 100 {
		for queue, fragment := range inTwoFragments(fmt.Sprint("203.0.113.", 1+i), i) {
			queues[queue] = append(queues[queue], fragment)
		}
	}
	r := relayOnCaptures(t, "", queues)
	r.await("all 200 fragments to leave", func() bool { return r.status().Forwarded == 200 })
	s := r.shutDown(t)
	if s.Received != 200 || s.Workers[0].HandedOff+s.Workers[1].HandedOff != 100 {
		t.Errorf("%d were received, by %+v", s.Received, s.Workers)
	}
}

func TestASleepingWorkerIsWokenForFragments(t *testing.T) {
	var queues [2][][]byte
	for range 20000 { // these are dropped at once, and give the other worker time to fall asleep
		queues[0] = append(queues[0], craft.Between(server4, tayga4).UDP(7, 80, nil))
	}
	for i := range 10000 {
		queues[0] = append(queues[0], inTwoFragments(fmt.Sprint("203.0.113.", 1+i%200), i)...)
	}
	// Left asleep, it would get one ring of 1,023 frames. Awake it gets more, unless the machine is too busy to run it.
	for range 10 {
		r := relayOnCaptures(t, "", queues)
		r.await("every frame to be counted", func() bool { return r.status().Received == 40000 })
		if r.shutDown(t).Workers[0].HandedOff > 4*1023 {
			return
		}
	}
	t.Error("it slept while its ring was full")
}

// Both queues get one sender's fragments without end, so one worker has twice the work of the other.
func TestAFullRingIsCountedAndLosesNoBuffer(t *testing.T) {
	var flood [][]byte
	for i := range 50 {
		flood = append(flood, inTwoFragments(server4, i)...)
	}
	r := relayOnCaptures(t, ",infinite_rx=1", [2][][]byte{flood, flood})
	r.await("a ring to fill", func() bool { return r.status().Dropped["handoff_full"] > 0 })
	r.shutDown(t)
}
