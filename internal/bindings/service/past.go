package service

import (
	"cmp"
	"net/netip"
	"time"

	"softwired/internal/bindings"
	"softwired/internal/bindings/history"
	"softwired/rules"
)

// openHistory lets the relay go on without one, since forwarding matters more.
func (s *Service) openHistory(o Options) {
	if o.History == 0 {
		s.store.StopLogging()
		history.Interrupt(o.StateDir)
		return
	}
	var err error
	s.history, err = history.Open(o.StateDir, s.store, o.History, true)
	s.noteHistory(err)
}

func (s *Service) noteHistory(err error) {
	if err == nil {
		s.historyFault.Store(nil)
	} else {
		s.historyFault.Store(new("the history of holders is not being kept: " + err.Error()))
	}
}

// HistoryFault says why no history is being kept although one should be, or is empty.
func (s *Service) HistoryFault() string { return *cmp.Or(s.historyFault.Load(), new("")) }

// prepareHistory returns what to call once the table is in use. Hold mu.
func (s *Service) prepareHistory(table *rules.Table) func() {
	if s.history == nil {
		return func() {}
	}
	record := s.history.Prepare(table)
	return func() { s.noteHistory(record(time.Now())) }
}

func (s *Service) maintainHistory() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.history != nil {
		s.noteHistory(s.history.Maintain(time.Now()))
	}
}

// At returns how things stood at a time for an address, and a port or rules.NoPort.
func (s *Service) At(ip netip.Addr, port int, at time.Time) (history.Moment, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.history == nil {
		return history.Moment{}, bindings.Refuse(history.ErrUnknown, "unknown: %s",
			cmp.Or(s.HistoryFault(), "this relay keeps no history; set history under [management]"))
	}
	if heard := s.following.heard; s.cluster != nil && s.outage.Load() != nil && at.After(heard) {
		return history.Moment{}, bindings.Refuse(history.ErrUnknown,
			"unknown: this relay has not followed etcd since %s; ask another", heard.UTC().Format(time.RFC3339))
	}
	return s.history.At(ip, port, at, time.Now())
}
