package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"net/netip"
	"testing"

	"softwired/bench/internal/timing"
	"softwired/internal/tools/craft"
	"softwired/pktio"
	"softwired/rules"
)

func TestEachJobSaysWhatShareWasForwarded(t *testing.T) {
	domain := rules.Domain{Name: "siit", Mode: rules.SIIT, DMR: netip.MustParsePrefix("2001:db8:ffff::/96")}
	link := craft.Link{Dst: timing.Links[0].MAC}
	down := craft.Between("203.0.113.1", "192.0.2.18")
	good := link.Frame(down.UDP(80, 80, nil))
	expired := link.Frame(down.WithTTL(1).UDP(80, 80, nil))
	jobs, _ := json.Marshal([]job{{domain, pktio.Internet, [][]byte{good, expired}}})
	var out bytes.Buffer
	var results []result
	err := errors.Join(run(bytes.NewReader(jobs), &out), json.Unmarshal(out.Bytes(), &results))
	if err != nil || len(results) != 1 || results[0].Forwarded != 0.5 {
		t.Error(results, err)
	}
}
