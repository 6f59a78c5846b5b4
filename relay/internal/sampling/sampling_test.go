package sampling_test

import (
	"net/netip"
	"slices"
	"testing"

	. "softwired/internal/testkit/rig"
	"softwired/internal/tools/craft"
	"softwired/relay"
)

func TestSamplesNameTheSubscriber(t *testing.T) {
	r := NewRig(t, Example(t, "map-t"))
	subscriber := netip.MustParsePrefix("2001:db8:12:3400::/56")
	var seen []relay.Sample
	sampler := relay.NewSampler(1, 1, func(s *relay.Sample) { seen = append(seen, *s) })
	r.Sample(sampler, true)
	r.Send(Internet, Down4.UDP(80, 1232, Data(200)))
	r.Send(Access, Up6.UDP(1232, 80, nil), Up6.UDP(1236, 80, nil))
	if len(seen) != 3 || seen[0].Receiver != subscriber || seen[0].Length != 242 || seen[0].OutLink != 2 ||
		seen[0].Dropped ||
		seen[1].Sender != subscriber ||
		!craft.Same(seen[1].Header[14:seen[1].Length], Up4.WithTTL(63).UDP(1232, 80, nil)) ||
		seen[2].Sender != subscriber || !seen[2].Dropped {
		t.Fatalf("%+v", seen)
	}
	sampler.SetRate(100)
	r.Send(Internet, slices.Repeat([][]byte{Down4.UDP(80, 1232, nil)}, 50000)...)
	if len(seen) < 450 || len(seen) > 550 {
		t.Errorf("%d samples of 50,000 frames", len(seen))
	}
}
