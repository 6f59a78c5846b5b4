package control

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"go.uber.org/zap"

	"softwired/internal/api"
	"softwired/internal/textfile"
)

// HoldPath returns the file whose presence makes a relay start drained.
func HoldPath(stateDir string) string { return filepath.Join(stateDir, "drain.hold") }

// Draining reports whether the relay is to get no traffic for now.
func (o *Owner) Draining() bool { return o.draining.Load() }

// IsDrainHeld reports whether it would still be so after a restart.
func (o *Owner) IsDrainHeld() bool {
	_, err := os.Stat(HoldPath(o.stateDir))
	return err == nil
}

// Drain starts a drain. Forwarding goes on. If the hold cannot be stored, it drains all the same.
func (o *Owner) Drain(hold bool) error {
	o.setDraining(true)
	if !hold {
		return nil
	}
	if err := textfile.Replace(HoldPath(o.stateDir), nil); err != nil {
		return api.Errorf(api.DiskFull, "it is drained, but a restart would end that (%v); make room in state_dir", err)
	}
	return nil
}

// Undrain ends a drain, and its hold.
func (o *Owner) Undrain() error {
	if err := os.Remove(HoldPath(o.stateDir)); err != nil && !errors.Is(err, fs.ErrNotExist) && o.IsDrainHeld() {
		return api.Errorf(api.Internal, "it is still drained (%v); check that state_dir can be written", err)
	}
	o.setDraining(false)
	return nil
}

func (o *Owner) setDraining(on bool) {
	if o.draining.Swap(on) != on {
		o.log.Info("drain changed", zap.Bool("draining", on))
	}
}
