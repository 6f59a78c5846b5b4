//go:build linux

package report

import (
	"strings"
	"testing"

	"softwired/bench/internal/conform"
	"softwired/bench/internal/measure"
)

func sample() *Report {
	return &Report{
		Relay:       "<b>a relay</b>",
		Settings:    Settings{ConfirmSeconds: 60},
		Conformance: []conform.Result{{Check: "A hairpin", Verdict: conform.Fail, Detail: "nothing came out"}},
		Measurements: []*Measurement{
			{
				Size: "64", Bytes: 64, Direction: "both", LineRate: 20e6,
				Peak:       measure.Peak{Rate: 12e6, Limit: measure.Relay, Ceiling: 20e6},
				Throughput: &measure.Throughput{Rate: 10e6, Limit: measure.Tester},
				Loss:       []measure.Point{{Offered: 20e6, Forwarded: 12e6, Loss: 0.4}},
				Latency:    &measure.Latency{Rate: 10e6, Typical: 12.34, WorstCase: 456.7},
			},
			{Size: "imix", Direction: "up"},
		},
	}
}

func TestThePageHasTheFiguresAndNeedsNoOtherFile(t *testing.T) {
	var page strings.Builder
	if err := sample().WriteHTML(&page); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{
		"&lt;b&gt;a relay", "0 passed, 1 failed", "nothing came out", "itself the limit", "not confirmed",
		">5.12<", ">50.0%<", ">40.0%<", ">12.3", ">457<",
	} {
		if !strings.Contains(page.String(), want) {
			t.Errorf("it lacks %q", want)
		}
	}
	for _, unwanted := range []string{"src=", "href=", "url(", "NaN", "Inf", "ZgotmplZ"} {
		if strings.Contains(page.String(), unwanted) {
			t.Errorf("it has %q", unwanted)
		}
	}
}

func TestDotsStandWhereTheAxisSays(t *testing.T) {
	p := sample().RatePlot()
	var atTen float64
	for _, tick := range p.YTicks {
		if tick.Label == "10" {
			atTen = tick.At
		}
	}
	if dot := p.Lines[0].Dots[0]; dot.Y != atTen || dot.X != p.XTicks[0].At || p.YTicks[0].At != bottom {
		t.Errorf("%+v", p)
	}
}

func TestARunThatFoundNothingStillHasAPage(t *testing.T) {
	var page strings.Builder
	err := (&Report{Stopped: "it was interrupted"}).WriteHTML(&page)
	if err != nil || !strings.Contains(page.String(), "did not reach its end: it was interrupted") {
		t.Error(err, page.String())
	}
}
