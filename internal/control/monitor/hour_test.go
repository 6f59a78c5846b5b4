package monitor

import (
	"testing"

	"softwired/internal/api"
)

func TestTheLastHourIsKeptAtTenSeconds(t *testing.T) {
	var h hour
	for second := range uint64(2*3600 + 1) {
		h.add(&api.Status{
			UptimeSeconds: float64(second), Received: 7 * second, Forwarded: 5 * second,
			Dropped: map[string]uint64{"no_rule": 2 * second, "blocked": 0},
			Domains: []api.Domain{{Down: api.Traffic{Bytes: 100 * second}}},
		})
	}
	all := h.read(2 * 3600)
	first := all[0]
	if len(all) != 360 || first.Ago != 3590 || all[359].Ago != 0 || first.DownBitsPerSecond != 800 ||
		first.Rates != (api.Rates{Received: 7, Forwarded: 5, Dropped: 2}) || len(first.Reasons) != 1 {
		t.Errorf("%d intervals, from %+v", len(all), first)
	}
}
