package sampling

import (
	"bytes"
	"testing"
	"time"

	"softwired/pktio"
)

func TestRecentFramesAreKeptAtABoundedRate(t *testing.T) {
	var r Recent
	var b pktio.Burst
	for i := range pktio.MaxBurst {
		b.Load(nil, bytes.Repeat([]byte{byte(i)}, 200))
	}
	for now := time.Hour; now < time.Hour+time.Second; now += 10 * time.Microsecond {
		if r.IsDue(now) {
			r.Keep(&b, now)
		}
	}
	places := map[byte]bool{}
	for _, f := range r.Frames() {
		places[f.Header[HeaderLen-1]] = f.Length == 200
	}
	if n := len(r.Frames()); n < 200 || n > 200+mostAtOnce || len(places) < 150 || !places[0] {
		t.Errorf("%d frames in a second, from %d places in the burst", n, len(places))
	}
}
