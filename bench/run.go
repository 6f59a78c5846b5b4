//go:build linux && cgo

package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"time"

	"softwired/bench/internal/conform"
	"softwired/bench/internal/load"
	"softwired/bench/internal/measure"
	"softwired/bench/internal/report"
	"softwired/internal/config"
	"softwired/internal/tools/traffic"
	"softwired/pktio"
)

// startWait is how long the relay may take to answer, and then to find its gateways, which the tester is.
const startWait = 30 * time.Second

// A session is one run of the tester.
type session struct {
	*options
	config   *config.Config
	flows    []traffic.Flow
	mixes    []mix
	tester   *load.Tester
	report   *report.Report
	output   *output
	progress *progress
}

func run(ctx context.Context, o *options, stdout, stderr io.Writer) error {
	s := &session{options: o}
	if err := s.plan(); err != nil {
		return err
	}
	stop, err := s.connect(ctx, stderr)
	if err != nil {
		s.output.remove()
		return cmp.Or(context.Cause(ctx), err)
	}
	defer stop()

	s.progress = newProgress(stderr, s.steps())
	err = s.testAll(ctx)
	s.progress.end()
	s.report.Stopped = ""
	if err != nil {
		err = cmp.Or(context.Cause(ctx), err)
		s.report.Stopped = err.Error()
	}
	s.report.WriteSummary(stdout)
	if err := s.output.save(s.report); err != nil {
		_ = s.report.WriteJSON(stdout)
		return fmt.Errorf("cannot write the report, so its JSON is printed above: %w", err)
	}
	fmt.Fprintf(stdout, "written to %s and %s\n", s.output.html, s.output.json)
	if err == nil && s.report.Count(conform.Fail) > 0 {
		return errors.New("the relay failed some checks of conformance")
	}
	if err == nil && s.report.Count(conform.NotTested) > 0 {
		return errors.New("some checks of conformance were not tested; the report says why")
	}
	return err
}

// plan does all that can be done without the ports.
func (s *session) plan() (err error) {
	if s.config, err = config.Load(s.options.config); err != nil {
		return err
	}
	if s.config.CE != nil {
		return fmt.Errorf("%s is a CE's config; name the relay's", s.config.Path)
	}
	if s.flows, err = traffic.Flows(s.config.Table, s.options.flows, rand.New(rand.NewPCG(1, 1))); err != nil {
		return fmt.Errorf("%s: %w", s.config.Path, err)
	}
	if err := s.chooseMixes(0); err != nil {
		return err
	}
	s.report = &report.Report{
		Relay: s.name, Config: filepath.Base(s.config.Path), Started: time.Now(), Processor: processor(),
		Settings: report.Settings{
			Flows: len(s.flows), TrialSeconds: s.Trial.Seconds(), ConfirmSeconds: s.Confirm.Seconds(),
			LossSeconds: s.LossTrial.Seconds(), LatencySeconds: s.LatencyTrial.Seconds(),
			Repeats: s.Repeats, Tolerance: s.Tolerance, Method: s.Method(),
		},
		Stopped: "the tester was still running", // should it be killed
	}
	for _, d := range s.config.Table.Domains() {
		if !slices.Contains(s.report.Modes, string(d.Mode)) {
			s.report.Modes = append(s.report.Modes, string(d.Mode))
		}
	}
	s.output, err = claimOutput(s.out, s.report.Started)
	return err
}

func (s *session) chooseMixes(maxFrame int) (err error) {
	smallest, largest := frameLimits(s.config, s.flows, maxFrame)
	s.mixes, err = chooseMixes(s.sizes, smallest, largest)
	return err
}

func processor() string {
	text, _ := os.ReadFile("/proc/cpuinfo")
	if match := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(text); match != nil {
		return string(match[1])
	}
	return "an unknown processor"
}

// connect opens the ports, starts the workers, and waits for the relay.
func (s *session) connect(ctx context.Context, stderr io.Writer) (stop func(), err error) {
	p, cores, err := openPorts(ctx, s.options, s.config, stderr, func(notice string) {
		fmt.Fprintln(stderr, notice)
		s.report.Notes = append(s.report.Notes, "On the tester: "+notice+".")
	})
	if err != nil {
		return nil, err
	}
	s.report.Ports = p.Devices
	s.report.Workers = len(p.Queues)
	if s.tester, err = load.Start(p, s.config, cores); err != nil {
		p.Close()
		return nil, err
	}
	stop = func() {
		s.tester.Close()
		p.Close()
	}
	ctx, cancel := context.WithTimeout(ctx, startWait)
	defer cancel()
	if err = s.chooseMixes(p.MaxFrame); err == nil {
		err = s.tester.FindRelay(ctx)
	}
	if err == nil {
		err = s.awaitForwarding(ctx)
	}
	if err != nil {
		stop()
		return nil, err
	}
	return stop, nil
}

// awaitForwarding sends a few frames until some come through in each direction.
func (s *session) awaitForwarding(ctx context.Context) error {
	few := s.tester.Prepare(s.flows[:min(len(s.flows), 64)], s.mixes[0].sizes)
	for side := pktio.Internet; side <= pktio.Access; side++ {
		for came := uint64(0); came == 0; {
			r, err := s.tester.Run(ctx, load.Trial{Traffic: few, To: side, Rate: 500, Duration: 100 * time.Millisecond})
			if ctx.Err() != nil {
				return fmt.Errorf("the relay forwards nothing that is sent to its %s side; "+
					"check the cables, and that it has the rules and the gateways of %s", side, s.config.Path)
			}
			if err != nil {
				return err
			}
			came = r.Received
		}
	}
	return nil
}

func (s *session) measuresRates() bool {
	return slices.ContainsFunc(s.tests, func(test string) bool { return test != "conformance" })
}

func (s *session) steps() (n int) {
	if s.wants("conformance") {
		n++
	}
	if s.measuresRates() {
		n += len(s.mixes) * len(s.directions)
	}
	return n
}

func (s *session) testAll(ctx context.Context) error {
	if s.wants("conformance") {
		s.progress.begin("conformance")
		s.report.Conformance = conform.Run(ctx, s.tester, s.config, s.wait)
	}
	for _, mix := range s.mixes {
		if !s.measuresRates() || ctx.Err() != nil {
			break
		}
		frames := s.tester.Prepare(s.flows, mix.sizes)
		for _, direction := range s.directions {
			_ = s.output.save(s.report) // a failure is reported at the end, when it matters
			s.progress.begin(mix.name + ", " + direction)
			if err := s.measure(ctx, frames, mix, direction); err != nil {
				return err
			}
		}
	}
	return ctx.Err()
}

// trial runs one in the phases of RFC 2544, 23. A few frames first have the relay find its gateways.
func (s *session) trial(ctx context.Context, t load.Trial) (load.Result, error) {
	if s.Learn > 0 {
		few := load.Trial{Traffic: t.Traffic, To: t.To, Rate: 500, Duration: 100 * time.Millisecond, Residual: s.Learn}
		if _, err := s.tester.Run(ctx, few); err != nil {
			return load.Result{}, err
		}
	}
	t.Residual = s.Residual
	result, err := s.tester.Run(ctx, t)
	if err == nil {
		select {
		case <-time.After(s.Rest):
		case <-ctx.Done():
		}
	}
	return result, err
}

// measure adds to the report as it goes. Loss and latency are measured with both directions at once, as RFC 8219, 5.3
// asks, unless only one is tested.
func (s *session) measure(ctx context.Context, frames *load.Traffic, mix mix, direction string) error {
	to := directions[direction]
	meter := measure.Meter{Settings: s.Settings, LineRate: s.tester.LineRate(frames, to)}
	meter.Run = func(rate float64, duration time.Duration, timed bool) (load.Result, error) {
		s.progress.trial(rate)
		return s.trial(ctx, load.Trial{Traffic: frames, To: to, Rate: rate, Duration: duration, Timed: timed})
	}
	peak, err := meter.Peak()
	if err != nil {
		return err
	}
	m := &report.Measurement{
		Size: mix.name, Bytes: mix.mean(), Direction: direction, LineRate: meter.LineRate, Peak: peak,
	}
	s.report.Measurements = append(s.report.Measurements, m)

	isMain := direction == "both" || !slices.Contains(s.directions, "both")
	wantsLatency := s.wants("latency") && isMain
	if s.wants("throughput") || wantsLatency {
		throughput, err := meter.Throughput(peak.Ceiling)
		if err != nil {
			return err
		}
		m.Throughput = &throughput
	}
	if s.wants("loss") && isMain {
		if m.Loss, err = meter.Loss(peak.Ceiling); err != nil {
			return err
		}
	}
	if wantsLatency && m.Throughput.Rate > 0 {
		m.Latency, err = meter.Latency(m.Throughput.Rate)
	}
	return err
}
