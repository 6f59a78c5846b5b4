//go:build linux

package main

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
)

// A benchReport is the part of the tester's JSON that the lab looks at.
type benchReport struct {
	Stopped      string
	Conformance  []struct{ Check, Verdict string }
	Measurements []struct {
		Peak       struct{ Rate float64 }
		Throughput struct{ Rate float64 }
		Loss       []struct{ Offered float64 }
		Latency    struct{ Frames int }
	}
}

// The lab's cores are shared and may pause, so the trials are brief and may lose frames.
const briefly = "--sizes 64,imix --directions both --flows 100 --trial 50ms " +
	"--confirm 0 --repeats 2 --tolerance 0.5 --wait 5s"

func (n *node) startTester(config, flags string) *process {
	return n.start(binary+"-bench", strings.Fields("run --out report --config "+config+" "+flags)...)
}

func (n *node) benchReport() (r benchReport) {
	text, err := os.ReadFile(n.path("report.json"))
	n.check(err)
	n.check(json.Unmarshal(text, &r))
	return r
}

func (n *node) expectWholeReport(t *testing.T, tester *process) {
	if err := tester.wait(); err != nil {
		t.Fatal(err)
	}
	contains(t, tester.output(), " passed, 0 failed", "step 3 of 3: imix, both", "method: quick",
		"written to report.html")
	r := n.benchReport()
	if len(r.Conformance) < 15 || len(r.Measurements) != 2 || r.Stopped != "" {
		t.Fatalf("%+v", r)
	}
	for _, m := range r.Measurements {
		if m.Peak.Rate == 0 || m.Throughput.Rate == 0 || len(m.Loss) < 2 || m.Latency.Frames == 0 {
			t.Errorf("%+v", m)
		}
	}
}

// overMemif starts the tester, and then a relay that connects to it. edit is a sed script for the relay's own config.
func overMemif(t *testing.T, flags, edit string) (*relay, *process) {
	r := testLab(t).network().newRelay(0, relayConfig{domains: taygaDomain})
	for id, name := range []string{"internet", "access"} {
		r.sh(`sed -i 's|net_tap_%s[^"]*|net_memif%d,id=%[2]d,socket=%s,socket-abstract=no|' relay0.toml`,
			name, id, r.path("memif"))
	}
	r.sh("cp relay0.toml told.toml; sed -i '%s' relay0.toml", edit)
	tester := r.startTester("told.toml", "--memif memif "+flags)
	r.await("the tester's socket", func() bool {
		_, err := os.Stat(r.path("memif"))
		return err == nil
	})
	r.launch()
	return r, tester
}

func TestTheTesterReportsOnOurRelayOverMemif(t *testing.T) {
	r, tester := overMemif(t, briefly, "")
	r.expectWholeReport(t, tester)
}

func TestTheTesterNeedsOnlyOnePort(t *testing.T) {
	r := testLab(t).network().newRelay(0, relayConfig{domains: taygaDomain})
	r.sh(`ip link add relay up type veth peer name tester; ip link set tester up
sed -i '/port.access/,/^$/{/^\[port\|^device\|^ipv[46]/d}; s/^.port.internet.$/%s/; s/net_tap[^"]*/relay/' relay0.toml`,
		`[[link]]\nname = "both"\ncarries = ["internet", "access"]`)
	r.launch()
	r.expectWholeReport(t, r.startTester("relay0.toml", "--device tester "+briefly))
}

func TestTheTesterFailsARelayThatDiffersFromItsConfig(t *testing.T) {
	r, tester := overMemif(t, "--tests conformance --wait 5s", `s/^mode = .*/&\nmtu = 1400/`)
	if tester.wait() == nil {
		t.Error("its exit status is 0")
	}
	contains(t, tester.output(), "the error has an MTU of 1380, in place of 1480")
	contains(t, fmt.Sprint(r.benchReport().Conformance), "{The largest packet that fits is not cut fail}")
}

func TestATesterThatIsInterruptedKeepsWhatItHas(t *testing.T) {
	r, tester := overMemif(t, "--sizes 64 --flows 100 --trial 1h --wait 5s", "")
	r.await("the first trial", func() bool { return strings.Contains(tester.output(), "step 2") })
	if tester.stop(syscall.SIGINT) == nil {
		t.Error("its exit status is 0")
	}
	if report := r.benchReport(); !strings.Contains(report.Stopped, "interrupt") || len(report.Conformance) == 0 {
		t.Errorf("%+v", report)
	}
}
