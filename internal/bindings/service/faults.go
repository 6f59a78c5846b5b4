package service

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"syscall"

	"softwired/internal/bindings"
	"softwired/internal/fault"
	"softwired/internal/fleet/conn"
)

// Faults returns what keeps bindings from changing, from being used or from being remembered. It takes no lock.
func (s *Service) Faults() fault.List {
	faults := append(fault.List{}, *s.faults.Load()...)
	if s.cluster != nil && s.cluster.IsFull() {
		faults = faults.With(fault.EtcdFull, conn.ErrFull.Error())
	}
	return faults
}

// Maintain writes what a full disk kept from being written, prunes the history, and looks for faults.
// Run calls it every second.
func (s *Service) Maintain() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.history != nil {
		s.historyFailure = s.history.Maintain()
		s.record()
	}
	if s.writeFailure != nil {
		s.writeFailure = s.store.Write(bindings.These(), s.store.Mark()) // to see whether it is over
	}
	s.findFaults()
}

// findFaults renews what Faults returns. Hold mu.
func (s *Service) findFaults() {
	var faults fault.List
	if errors.Is(s.writeFailure, bindings.ErrFull) || isFull(s.dir) {
		faults = faults.With(fault.DiskFull, fmt.Sprintf(
			"the disk of %s is full, so no binding or block can change and no lease can start or renew; "+
				"free some space",
			s.dir))
	}
	if err := cmp.Or(s.store.Check(), s.writeFailure); err != nil && !errors.Is(err, bindings.ErrFull) {
		faults = faults.With(fault.Store, err.Error())
	}
	if err := cmp.Or(s.historyFailure, s.recordFailure); err != nil {
		faults = faults.With(fault.History, "the history of holders is not being kept: "+err.Error())
	}
	if len(s.leftOut) > 0 {
		faults = faults.With(fault.UnusedBindings, "some of the cluster's bindings do not fit this relay's config, "+
			"so their subscribers get nothing here; the log names them. Make the relays' configs agree")
	}
	s.faults.Store(&faults)
}

// isFull reports whether a folder's disk lacks the room for one more change.
func isFull(dir string) bool {
	const needed = 32 << 10
	var disk syscall.Statfs_t
	if syscall.Statfs(dir, &disk) != nil || disk.Blocks == 0 {
		return false
	}
	free := disk.Bavail
	if os.Geteuid() == 0 {
		free = disk.Bfree
	}
	return float64(free)*float64(disk.Bsize) < needed
}
