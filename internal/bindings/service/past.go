package service

import (
	"net/netip"
	"time"

	"softwired/internal/bindings"
	"softwired/internal/bindings/history"
	"softwired/rules"
)

// recordEvery is how much of the history a relay that is killed can lose.
const recordEvery = 50 * time.Millisecond

// An Agreement says whether a relay's config gives each subscriber what its fleet's does.
type Agreement int

// The history records while it agrees. A time out of touch counts too, if it is found to agree afterwards.
const (
	Agrees Agreement = iota
	OutOfTouch
	Disagrees
)

// openHistory lets the relay go on without one, since forwarding matters more.
func (s *Service) openHistory(o Options) {
	options := history.Options{Dir: o.StateDir, Store: s.store, Keep: o.History, Clock: o.Clock.Read}
	if o.History == 0 {
		s.store.StopLogging()
		history.Interrupt(options)
		return
	}
	s.history, s.historyFailure = history.Open(options)
	if s.history != nil {
		s.store.Stamp = s.history.Stamp
	}
}

// prepareHistory returns what to call once the table is in use. Hold mu.
func (s *Service) prepareHistory(table *rules.Table) func() {
	if s.history == nil {
		return func() {}
	}
	write := s.history.Prepare(table)
	return func() {
		s.historyFailure = write()
		s.record()
	}
}

// Record notes in the history that the relay is still running. Run calls it many times a second.
func (s *Service) Record() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.record()
}

// record is Record. Hold mu.
func (s *Service) record() {
	if s.history == nil {
		return
	}
	agreement := Agrees
	if s.agreement != nil {
		agreement = s.agreement()
	}
	inStep := s.cluster == nil || s.following.inStep.isRecent()
	if agreement == Disagrees {
		s.history.Break()
	} else if !inStep {
		s.history.Retract(s.following.inStep.stamp)
	}
	s.recordFailure = s.history.Record(agreement == Agrees && inStep)
}

// stamp returns the history's stamp of this moment, or 0. Hold mu.
func (s *Service) stamp() int64 {
	if s.history == nil {
		return 0
	}
	return s.history.Stamp()
}

// At returns how things stood at a time for an address, and a port or rules.NoPort.
func (s *Service) At(ip netip.Addr, port int, at time.Time) (history.Moment, error) {
	if s.history == nil && s.historyFailure != nil {
		return history.Moment{}, bindings.Refuse(history.ErrUnknown, "unknown: %v", s.historyFailure)
	}
	if s.history == nil {
		return history.Moment{}, bindings.Refuse(history.ErrUnknown,
			"unknown: this relay keeps no history; set history under [management]")
	}
	if ago := s.clock.Read().Wall.Sub(at); s.cluster != nil && ago < maxLag {
		s.awaitWord(time.Now().Add(-max(ago, 0)))
	}
	return s.history.At(recorder{s}, ip, port, at)
}

// A recorder is the service's lock. Whoever takes it finds the history up to date.
type recorder struct{ *Service }

func (r recorder) Lock() {
	r.mu.Lock()
	r.record()
}

func (r recorder) Unlock() { r.mu.Unlock() }

// awaitWord waits until it is known whether the copy was in step at a moment that has only just passed.
func (s *Service) awaitWord(of time.Time) {
	for {
		s.mu.Lock()
		inStep := s.following.inStep
		s.mu.Unlock()
		if inStep.at.After(of) || !inStep.isRecent() {
			return
		}
		time.Sleep(10 * time.Millisecond)
	}
}
