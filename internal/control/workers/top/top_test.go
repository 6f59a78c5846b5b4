package top

import (
	"net/netip"
	"testing"

	"softwired/relay"
)

func subscriber(n int) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom16([16]byte{0x20, 1, 0xd, 0xb8, byte(n >> 16), byte(n >> 8), byte(n)}), 56)
}

func TestSamplesBecomeRates(t *testing.T) {
	a := subscriber(1)
	b := subscriber(2)
	totals := Totals{}
	totals.Add(&relay.Sample{Every: 100, Length: 100, Sender: a})
	totals.Add(&relay.Sample{Every: 100, Length: 1000, Sender: b, Receiver: a})
	totals.Add(&relay.Sample{Every: 10, Length: 1500, Receiver: b, Dropped: true})
	got := totals.Result(2, 1)
	if len(got.Senders) != 1 || got.Senders[0].Subscriber != b || got.Senders[0].Up.BitsPerSecond != 400e3 ||
		got.Receivers[0].Subscriber != a || got.Receivers[0].Down.PacketsPerSecond != 50 ||
		got.Dropped[0].Subscriber != b || got.Dropped[0].DropsPerSecond != 5 {
		t.Errorf("%+v", got)
	}
}

func TestAHeavySenderOutlastsACrowd(t *testing.T) {
	heavy := subscriber(1 << 20)
	totals := Totals{}
	totals.Add(&relay.Sample{Every: 2, Length: 100, Sender: heavy})
	for n := range 2 * most {
		totals.Add(&relay.Sample{Every: 1, Length: 100, Sender: subscriber(n)})
	}
	if first := totals.Result(1, 1).Senders[0].Subscriber; len(totals) > most || first != heavy {
		t.Errorf("%d are kept, and the first is %v", len(totals), first)
	}
}
