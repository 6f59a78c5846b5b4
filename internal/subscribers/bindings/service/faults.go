package service

import (
	"cmp"
	"fmt"
	"os"
	"syscall"

	"softwired/internal/api"
	"softwired/internal/subscribers/bindings"
)

// Maintain writes what a full disk kept from being written, prunes the history, and looks for faults.
// Run calls it every second.
func (t *Table) Maintain() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.History.Maintain()
	if t.writeFailure != nil {
		t.writeFailure = t.store.Write(bindings.These(), t.store.Mark()) // to see whether it is over
	}
	t.findFaults()
}

// findFaults renews what Faults returns. Hold mu.
func (t *Table) findFaults() {
	var faults api.Faults
	if api.KindOf(t.writeFailure) == api.DiskFull || isFull(t.dir) {
		faults = faults.With(api.FaultDiskFull, fmt.Sprintf(
			"the disk of %s is full, so no binding or block can change and no lease can start or renew; "+
				"free some space",
			t.dir))
	}
	if err := cmp.Or(t.store.Check(), t.writeFailure); err != nil && api.KindOf(err) != api.DiskFull {
		faults = faults.With(api.FaultStore, err.Error())
	}
	faults = faults.With(api.FaultHistory, t.History.Fault())
	if len(t.leftOut) > 0 {
		faults = faults.With(api.FaultUnusedBindings, "some run-time bindings do not fit this relay's config, "+
			"so their subscribers get nothing here; the log names them. Mend the config, or remove them")
	}
	t.faults.Store(new(faults))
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
